package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/component"
)

var (
	errStarting = errors.New("the daemon is still starting; try again in a moment")
	errStopping = errors.New("the daemon is stopping")
)

// loop owns the RIBs, the tables and all that follows from them. Each turn takes
// one event, whose work is bounded, and moves its effects on: see step.
func (d *daemon) loop(ctx context.Context, hangups <-chan os.Signal) {
	r, ticker := d.router, time.NewTicker(speaker.TickInterval)
	defer ticker.Stop()
	var kernelChanged <-chan struct{}
	if d.datapath != nil {
		kernelChanged = d.datapath.Changed()
	}
	for due := true; ctx.Err() == nil; {
		d.step(due)
		due = false
		calls, reloads, kernel := d.calls, hangups, kernelChanged
		if r.box.Writing() != nil {
			// BGP goes on while the box writes kernel routes, but these need the datapath.
			// It also means that no command shows a route that the datapath lacks.
			calls, reloads, kernel = nil, nil, nil
		}
		select {
		case <-r.box.Writing():
			r.box.Wait()
		case e := <-r.speaker.Urgent():
			r.speaker.Handle(e)
		case e := <-r.speaker.Ordered():
			r.speaker.Handle(e)
		case <-r.speaker.Busy():
			r.speaker.Work()
		case <-kernel:
			r.box.FollowKernel()
			d.components.Notify(component.KernelChanged{})
		case f := <-calls:
			f()
		case <-reloads:
			d.reload()
		case <-ticker.C:
			due = true
		case <-ctx.Done():
		}
	}
}

// step moves the effects of an event one way: from the RIBs to the tables, from
// those to the locators and the datapath, and then out to the neighbors.
func (d *daemon) step(tickDue bool) {
	r, now := d.router, time.Now()
	tickDue = r.speaker.News() || tickDue
	if tickDue {
		r.speaker.Tick(now)
	}
	r.takeRoutes(d.components.RouteChanged)
	for _, m := range r.speaker.Channel().Received() {
		if err := cmp.Or(r.receive(m, now), d.components.Deliver(m, now)); err != nil {
			d.log.Debug("ignoring a message that cannot be read", "neighbor", m.From, "error", err)
		}
	}
	r.trackNextHops(now)
	if tickDue {
		d.tick(now)
	}
	r.flush(now)
	d.components.Notify(component.Settled{Now: now})
	r.speaker.Send()
}

func (d *daemon) tick(now time.Time) {
	d.components.Notify(component.Tick{Now: now})
	if d.router.control != nil {
		d.router.control.Tick(now)
	}
	if !d.ready && d.waiting() == "" {
		d.ready = true
		d.log.Info("ready", "prefixes", d.router.prefixes(d.router.tables[0]))
	}
}

// waiting says what keeps the daemon from being ready, if anything.
func (d *daemon) waiting() string {
	var features component.Readiness
	d.components.Notify(&features)
	if len(features.Waiting) > 0 {
		return features.Waiting[0]
	}
	return d.router.waiting()
}

// do runs f on the loop, and waits until its effects are on their way.
func (d *daemon) do(ctx context.Context, f func()) error {
	if !d.running.Load() {
		return errStarting
	}
	done := make(chan struct{})
	select {
	case d.calls <- func() { f(); d.step(false); close(done) }:
		<-done
		return nil
	case <-d.stopped:
		return errStopping
	case <-ctx.Done():
		return fmt.Errorf("waiting for the routing table: %w", ctx.Err())
	}
}

package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
)

var (
	errStarting = errors.New("the daemon is still starting; try again in a moment")
	errStopping = errors.New("the daemon is stopping")
)

// loop owns the RIBs, the tables and all that follows from them. Each turn takes
// one event, whose work is bounded, and moves its effects on: see router.step.
func (d *daemon) loop(ctx context.Context, hangups <-chan os.Signal) {
	r, ticker := d.router, time.NewTicker(speaker.TickInterval)
	defer ticker.Stop()
	defer r.startValidator()()
	var kernel <-chan struct{}
	if d.datapath != nil {
		kernel = d.datapath.Changed()
	}
	for due := true; ctx.Err() == nil; {
		r.step(due)
		due = false
		select {
		case e := <-r.speaker.Urgent():
			r.speaker.Handle(e)
		case e := <-r.speaker.Ordered():
			r.speaker.Handle(e)
		case <-r.speaker.Busy():
			r.speaker.Work()
		case <-kernel:
			r.followKernel()
			r.fabric.FollowKernel()
		case <-r.fabric.Changed():
			r.fabric.Report(time.Now())
		case <-r.validator.client.Changed():
			r.takeROAs()
		case <-r.carry.Mail():
			r.carry.Flush(time.Now())
		case f := <-d.calls:
			f()
		case <-hangups:
			d.reload()
		case <-ticker.C:
			due = true
		case <-ctx.Done():
		}
	}
}

// do runs f on the loop, and waits until its effects are on their way.
func (d *daemon) do(ctx context.Context, f func(*router)) error {
	if !d.running.Load() {
		return errStarting
	}
	done := make(chan struct{})
	select {
	case d.calls <- func() { f(d.router); d.router.step(false); close(done) }:
		<-done
		return nil
	case <-d.stopped:
		return errStopping
	case <-ctx.Done():
		return fmt.Errorf("waiting for the routing table: %w", ctx.Err())
	}
}

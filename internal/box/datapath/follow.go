package datapath

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/wake"
)

const (
	// upkeep is how often we look at what the kernel does not announce: BGP
	// routes, stale neighbors.
	upkeep = time.Second
	// resurvey is how often interior routes are read without a reason. One
	// that a BGP route replaces goes without a word to us.
	resurvey = time.Minute
	// rest is how many times longer than a piece of work we wait before the
	// next, so that a storm of changes takes a bounded share of a core.
	rest = 10
)

// The activities whose failures show as warnings.
const (
	installing = "setting up the box's links, rules and routes"
	attaching  = "attaching the program"
	surveying  = "reading interior routes"
)

// backlog is the changes that one goroutine has yet to deal with.
type backlog struct {
	mu     sync.Mutex
	change kernel.Change
	wake   chan struct{}
}

func newBacklog() *backlog { return &backlog{wake: make(chan struct{}, 1)} }

func (b *backlog) add(c kernel.Change) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.change.Links = b.change.Links || c.Links
	b.change.Filters = b.change.Filters || c.Filters
	b.change.Missed = b.change.Missed || c.Missed
	for p, changed := range &c.Routes {
		if changed {
			b.change.Routes[p] = true
		}
	}
	wake.Signal(b.wake)
}

// serve calls work for each batch of changes. Every so often, however many
// batches there are, it also tells work that its time is due.
func (b *backlog) serve(ctx context.Context, every time.Duration, work func(c kernel.Change, due bool)) {
	for next := time.Now().Add(every); wake.Sleep(ctx, time.Until(next), b.wake); {
		b.mu.Lock()
		c := b.change
		b.change = kernel.Change{}
		b.mu.Unlock()
		began := time.Now()
		due := !began.Before(next)
		if due {
			next = began.Add(every)
		}
		work(c, due)
		wake.Sleep(ctx, min(rest*time.Since(began), every/10), nil)
	}
}

// follow starts the goroutines that keep up with the kernel. Reading interior
// routes has its own, since beside a full table it takes a while, and the loss
// of an exit cannot wait.
func (d *Datapath) follow() {
	ctx, stop := context.WithCancel(context.Background())
	d.stop = stop
	state, filters := newBacklog(), newBacklog()
	d.running.Go(func() {
		state.serve(ctx, upkeep, func(c kernel.Change, due bool) { d.locked(func() { d.followState(c, due) }) })
	})
	// Nothing announces a tcx program, legacy iptables, or a change to a veth's
	// peer, so the machine is also surveyed whenever upkeep is due.
	d.running.Go(func() {
		filters.serve(ctx, upkeep, func(c kernel.Change, due bool) {
			if c.Filters || due {
				d.followMachine(c)
			}
		})
	})
	// On a kernel without nftables there is nothing to hear.
	if watcher, err := kernel.NewNFTablesWatcher(); err == nil {
		context.AfterFunc(ctx, func() { _ = watcher.Close() })
		d.running.Go(func() { d.watch(ctx, watcher, filters) })
	}
	for _, f := range d.families {
		routes := newBacklog()
		// The first survey came before our own links.
		routes.add(kernel.Change{Links: true})
		d.running.Go(func() { d.watch(ctx, f.watcher, state, routes, filters) })
		d.running.Go(func() {
			routes.serve(ctx, resurvey, func(c kernel.Change, due bool) { d.followInterior(f, c, due) })
		})
	}
	d.running.Go(func() {
		for wake.Sleep(ctx, upkeep, nil) {
			d.locked(d.keepUp)
		}
	})
	d.running.Go(func() { d.Exits.Run(ctx) })
}

func (d *Datapath) watch(ctx context.Context, watcher *kernel.Watcher, backlogs ...*backlog) {
	for ctx.Err() == nil {
		c, err := watcher.Next()
		if err != nil && !errors.Is(err, os.ErrClosed) {
			c = kernel.Change{Links: true, Missed: true}
			wake.Sleep(ctx, upkeep, nil)
		}
		if c == (kernel.Change{}) {
			continue
		}
		d.shared.Epoch.Add(1)
		for _, b := range backlogs {
			b.add(c)
		}
	}
}

func (d *Datapath) locked(work func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	work()
}

func (d *Datapath) followState(c kernel.Change, due bool) {
	if !due && c == (kernel.Change{Filters: true}) {
		return
	}
	v := d.view.Load()
	if due && !maps.Equal(v.proxies, answering(v.all)) {
		c.Links = true
	}
	if d.Exits.ForgetWithdrawn() || c.Links || d.faults[installing] != "" {
		d.note(installing, d.followLinks())
	} else {
		d.Exits.PlaceAll()
	}
	d.checkHealth()
}

// followLinks reads the links again and brings all that depends on them up to
// date.
func (d *Datapath) followLinks() error {
	v, err := d.readLinks()
	if err != nil {
		return err
	}
	d.Exits.PlaceAll()
	d.resolveSourceChecks()
	defer d.followPolicy()
	made, unfinished := d.slow.ensure(d)
	if d.slow.icmp == 0 {
		return unfinished
	}
	if made {
		if v, err = d.readLinks(); err != nil {
			return err
		}
	}
	// A port may go at any moment. The others must not suffer for it, so every
	// step is tried.
	var riders []net.HardwareAddr
	for _, p := range v.all {
		if p.Kind == "macvlan" {
			riders = append(riders, p.MAC)
		}
	}
	d.shared.LocatorLanes.Reinstall()
	err = cmp.Or(unfinished, d.setOnePass(), kernel.Install(d.policies(true)...), d.passed.SetLinks(slices.Collect(maps.Keys(v.byIndex)), riders, v.localAddresses()))
	d.setLocal()
	if d.fast != nil {
		err = cmp.Or(err, d.fast.follow(v, d.machine, d.routeFacts()))
	}
	return err
}

func (d *Datapath) readLinks() (*view, error) {
	links, err := kernel.Links()
	if err != nil {
		return nil, err
	}
	return d.setLinks(links), nil
}

func (d *Datapath) setLinks(links []kernel.Link) *view {
	o, slots := d.options, ports.Slots(nil)
	o.Box = d.box
	before := d.view.Load()
	if before != nil {
		slots = before.slots
	}
	v := newView(o, links, slots)
	d.view.Store(v)
	d.shared.View.Store(v.View)
	d.shared.Epoch.Add(1)
	d.machine = d.survey(v)
	d.machine.KernelPath = d.kernelPath
	return v
}

func (d *Datapath) followInterior(f *family, c kernel.Change, due bool) {
	relevant := c.Links || due
	for p, changed := range &c.Routes {
		relevant = relevant || changed && !f.interior.Exterior[p]
	}
	if !relevant {
		return
	}
	changed := &c.Routes
	if c.Missed {
		changed = nil
	}
	err := d.readInterior(f, changed)
	d.locked(func() { d.note(f.naming(surveying), err) })
}

func (d *Datapath) readInterior(f *family, changed *kernel.Protocols) error {
	interior := &f.interior
	before := interior.Exterior
	survey, err := interior.Read(changed)
	if err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	f.published.Store(&survey)
	if !slices.Equal(survey.Prefixes, f.survey.Prefixes) || !maps.Equal(survey.Discards, f.survey.Discards) || !maps.Equal(survey.Doubtful, f.survey.Doubtful) {
		wake.Signal(d.changed)
	}
	f.survey = survey
	f.discards.Store(kernel.NewDiscards(survey))
	d.shared.Epoch.Add(1)
	if d.slow.icmp != 0 && len(d.view.Load().proxies) > 0 {
		if err := kernel.Install(d.policies(true)...); err != nil {
			d.note(installing, err)
		}
	}
	if interior.Exterior != before {
		d.noteExterior(f, interior.Exterior)
		err = f.watcher.Ignore(interior.Exterior)
	}
	if d.fast != nil && err == nil {
		err = d.fast.configure(d.view.Load(), d.routeFacts())
	}
	return err
}

func (d *Datapath) keepUp() {
	d.shared.Epoch.Add(1)
	d.setLocal()
	if d.fast != nil {
		d.note("refreshing neighbors", d.refreshNeighbors())
		d.note("configuring the program", d.fast.configure(d.view.Load(), d.routeFacts()))
		return
	}
	crowded := d.Exits.Crowded()
	if len(crowded) > 0 && len(d.inherited) == 0 {
		d.note("refreshing neighbors", kernel.KeepNeighbors(nil, nil, crowded, false))
	}
}

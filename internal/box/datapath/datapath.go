// Package datapath puts a box's table and packet logic to work in Linux, on TUN
// or in the kernel, and follows the links, routes and neighbors that they depend on.
//
// The TUN machinery is there in both cases: beside the BPF program, on XDP or
// tc, it takes the packets that the program punts.
package datapath

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/box/exits"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/passthrough"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/box/worker"
	"github.com/asnfwd/asnfwd/internal/config"
)

// Options describe a box.
type Options struct {
	Box config.Box
	// Range6 is zero while IPv6 is off.
	Range, Range6 fib.Range
	// Neighbors are the daemon's BGP neighbors, whose packets never go by the table.
	Neighbors []netip.Addr
	// RunDir is the directory of the control socket.
	RunDir string
	Log    *slog.Logger
	// Gateways is what Exits.Gateways returned in an earlier process.
	Gateways map[netip.Addr]bool
	// KernelPath is the reason that SetKernelPath is given at the start.
	KernelPath string
	// Policy is in force from the first packet until SetPolicy.
	Policy acl.Policy
}

// Datapath is a running box. Apply, Synced and TakeUsage belong to one goroutine;
// any may call the rest. What the daemon's loop calls does not wait for mu, which
// is held across calls to the kernel: only a change of exits, Synced and Status do.
type Datapath struct {
	// Exits follows where each exit is, and Routes asks the kernel about next hops.
	Exits  *exits.Tracker
	Routes *Resolver

	options  Options
	families []*family
	fast     *fastPath // nil on TUN
	reason   string
	passed   *passthrough.Counters
	changed  chan struct{}

	view   atomic.Pointer[view]
	shared worker.Shared

	survives atomic.Bool

	// mu guards the rest.
	mu      sync.Mutex
	machine *ports.Machine
	// box and neighbors are those of options, as Reconfigure has left them.
	box       config.Box
	neighbors []netip.Addr
	// kernelPath is the reason that SetKernelPath was last given.
	kernelPath string
	screening  acl.Policy
	slow       slowPath
	router     *kernel.Router
	faults     map[string]string // what last failed, by activity
	warnings   []string
	// inherited holds the programs that an earlier process left on the ports.
	inherited map[uint32]bool
	closed    bool

	stop    context.CancelFunc
	running sync.WaitGroup
}

// Open starts forwarding: by an empty table, or by the one that an earlier
// process left in its XDP program. It repairs whatever else that process left.
// On an error, nothing new stays behind.
func Open(o Options) (*Datapath, error) {
	links, err := checkPorts(o)
	if err != nil {
		return nil, err
	}
	if o.Log == nil {
		o.Log = slog.Default()
	}
	lock, err := takeLock()
	if err != nil {
		return nil, err
	}
	d := &Datapath{options: o, box: o.Box, neighbors: o.Neighbors, kernelPath: o.KernelPath, families: newFamilies(o), changed: make(chan struct{}, 1), faults: map[string]string{}}
	d.slow.lock = lock
	d.shared.Lanes.Store(&map[netip.Addr]worker.Lane{})
	d.setLinks(links)
	if err := d.start(); err != nil {
		// A program that was forwarding before we came goes on doing so.
		undo := d.release(len(d.inherited) > 0)
		if undo != nil {
			o.Log.Error("could not undo the set-up; run `asnfwd cleanup`", "error", undo)
		}
		return nil, err
	}
	return d, nil
}

func (d *Datapath) start() (err error) {
	if err := d.inherit(); err != nil {
		return err
	}
	if d.router, err = kernel.NewRouter(); err != nil {
		return err
	}
	if d.passed, err = passthrough.New(d.options.ipv6()); err != nil {
		return err
	}
	if d.Routes, err = newResolver(d); err != nil {
		return err
	}
	d.Exits, err = exits.New(exits.Options{
		Datapath: forExits{d}, Lock: &d.mu, Router: d.router,
		IPv6: d.options.ipv6(), ProbeInterval: d.options.Box.ProbeInterval, Gateways: d.options.Gateways,
	})
	if err != nil {
		return err
	}
	for _, f := range d.families {
		// Listening comes before reading, so that no change falls between them.
		if f.watcher, err = kernel.NewWatcher(f.locators); err != nil {
			return err
		}
		if err := d.readInterior(f, nil); err != nil {
			return err
		}
	}
	if err := d.chooseDatapath(); err != nil {
		return err
	}
	var adopted []fib.ExitChange
	for _, exit := range d.tableExits() {
		adopted = append(adopted, fib.ExitChange{Exit: exit})
	}
	d.Exits.Add(adopted)
	if err := d.followLinks(); err != nil {
		return err
	}
	if d.kernelPath != "" {
		if err := d.SetKernelPath(d.kernelPath); err != nil {
			return err
		}
	}
	d.keepUp()
	d.checkHealth()
	d.follow()
	return nil
}

// Apply writes one step of a range's table. Past a limit it warns, and packets
// are still forwarded. It keeps none of the slices.
func (d *Datapath) Apply(r fib.Range, c fib.Changes) {
	f := d.family(r.Prefix().Addr())
	if len(c.Exits) > 0 {
		d.locked(func() { d.Exits.Add(c.Exits) })
	}
	for _, change := range c.Targets {
		if change.Target.OriginLocator.IsValid() {
			f.originLocator.Store(new(change.Target.OriginLocator))
			break
		}
	}
	f.table.Apply(c)
	if len(c.GoneExits) > 0 {
		d.locked(func() { d.Exits.Withdraw(c.GoneExits...) })
	}
}

// Synced says that the feeds are complete. Until then a table that was adopted
// keeps forwarding untouched; now the differences are written to it.
func (d *Datapath) Synced() {
	d.shared.Complete.Store(true)
	var err error
	if d.fast != nil {
		err = d.fast.program.Synced()
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.fast == nil {
		err = d.removeInherited()
	} else {
		d.fast.synced = true
		d.note(attaching, d.fast.setPorts(d.machine)) // for the source check
	}
	d.note("taking over the XDP program", err)
	d.Exits.WithdrawAllBut(d.tableExits())
}

// Changed is signalled when Routes.Interior or Exits may have something new.
func (d *Datapath) Changed() <-chan struct{} { return d.changed }

// Close stops the box and leaves the kernel as it was, except that with
// box.persist the program goes on forwarding.
func (d *Datapath) Close() error {
	return d.release(d.fast != nil && d.options.Box.Persist)
}

// release undoes as much of start as was done.
func (d *Datapath) release(persist bool) error {
	d.mu.Lock()
	again := d.closed
	d.closed = true
	d.mu.Unlock()
	if again {
		return nil
	}
	var errs []error
	if d.stop != nil {
		d.stop()
	}
	for _, f := range d.families {
		if f.watcher != nil {
			errs = append(errs, f.watcher.Close())
		}
	}
	d.running.Wait()
	d.shared.Sampler.Close()

	d.mu.Lock()
	defer d.mu.Unlock()
	var remaining []kernel.Policy
	switch {
	case persist:
		if d.fast != nil {
			// No daemon will tell the program of new routes, so it must not assume
			// that one route, with one next hop, serves the locators.
			var lasting routeFacts
			for _, f := range d.families {
				lasting[f.index] = kernel.Survey{Cover: f.survey.Cover, PartMTU: f.survey.PartMTU}
			}
			errs = append(errs, d.fast.configure(d.view.Load(), lasting))
		}
		_, err := d.readLinks()
		errs, remaining = append(errs, err), d.policies(false)
	case d.fast != nil:
		errs = append(errs, d.fast.program.Detach())
	default:
		errs = append(errs, d.removeInherited())
	}
	if !persist {
		errs = append(errs, kernel.KeepNeighbors(nil, nil, nil, false))
	}
	errs = append(errs, kernel.CloseWayIn(persist))
	d.slow.finish()
	errs = append(errs, kernel.Install(remaining...))
	// Before the lock goes with the TUN links, and a new process may start.
	errs = append(errs, kernel.RemoveReturn())
	d.slow.stop()
	if d.fast != nil {
		errs = append(errs, d.fast.program.Close())
	}
	if d.passed != nil {
		d.passed.Close()
	}
	errs = append(errs, d.Exits.Close())
	d.Routes.close()
	if d.router != nil {
		d.router.Close()
	}
	return errors.Join(errs...)
}

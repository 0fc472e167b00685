// Package local makes the machine's own packets follow the box's table.
//
//	socket -> rules -> asnfwd-local -+-> BPF program, on the link's egress --+-> port
//	            |                    +-> daemon -----------------------------+
//	            +-> the kernel's routes: sessions, and all but the default route
//
// The way in is a default route into a TUN link. Both go with the process, so a machine
// without its daemon is left with the kernel's own routes.
package local

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"sync"

	"github.com/vishvananda/netlink"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/box/tun"
	"github.com/asnfwd/asnfwd/internal/box/worker"
)

// Link is the TUN link that takes the machine's own packets.
const Link = ports.OwnPrefix + "-local"

const mostQueues = 8

// Machine is all that the path depends on.
type Machine struct {
	*ports.Machine
	Router *kernel.Router
	// Families has those that are on.
	Families []Family
	// Exits has the edge port of each exit that is up behind one.
	Exits map[netip.Addr]string
	// Neighbors are the daemon's BGP neighbors.
	Neighbors []netip.Addr
}

// Family is one address family of a box.
type Family struct {
	Locators netip.Prefix
	// InUse has some locators that the box translates to.
	InUse []netip.Addr
	// Interior has the prefixes of the kernel's interior routes.
	Interior []netip.Prefix
	// HasBGPRoutes is set if a router beside the box has put routes in the kernel.
	HasBGPRoutes bool
}

// Path is the link, rules, routes and sockets for the machine's own packets. Its
// methods belong to one goroutine at a time.
type Path struct {
	newWorker func() (*worker.Worker, error)

	// index is that of Link, or 0 while the path is off.
	index     int
	queues    []*tun.Queue
	listeners []*errorListener
	serving   sync.WaitGroup
	// written holds the default route that each family's table was last given.
	written map[int]wayIn
}

// New returns a Path that is off. It removes what an earlier process has left.
func New(newWorker func() (*worker.Worker, error)) (*Path, error) {
	return &Path{newWorker: newWorker, written: map[int]wayIn{}}, Remove()
}

// Index returns the interface index of Link, or 0 while the path is off.
func (p *Path) Index() int { return p.index }

// Set turns the path on or off as box.local says, and repairs whatever differs from
// what the machine needs now.
func (p *Path) Set(m Machine) error {
	if !m.IsLocal() {
		return p.Stop()
	}
	if p.index != 0 {
		if _, err := netlink.LinkByIndex(p.index); err != nil {
			_ = p.Stop() // Someone has deleted the link. The rest is written anew below.
		}
	}
	if p.index == 0 {
		if err := p.start(m.Families); err != nil {
			return errors.Join(err, p.Stop())
		}
	}
	var first error
	for i, f := range m.Families {
		first = cmp.Or(first, p.listeners[i].setPorts(m.Ports), p.install(m.plan(f)))
	}
	return first
}

func (p *Path) start(families []Family) (err error) {
	p.queues, err = tun.Create(Link, min(runtime.GOMAXPROCS(0), mostQueues))
	if err != nil {
		return err
	}
	for _, q := range p.queues {
		// If the link is deleted, Set makes it again.
		if err := p.run(func(w *worker.Worker) { _ = q.Serve(w) }); err != nil {
			return err
		}
	}
	for _, f := range families {
		listener, err := listenForErrors(f.Locators.Addr().Is6())
		if err != nil {
			return fmt.Errorf("listening for ICMP errors from the core: %w", err)
		}
		p.listeners = append(p.listeners, listener)
		if err := p.run(listener.serve); err != nil {
			return err
		}
	}
	p.index, err = kernel.PrepareTUN(Link)
	return err
}

// run gives a job a goroutine and a worker.
func (p *Path) run(job func(*worker.Worker)) error {
	w, err := p.newWorker()
	if err != nil {
		return err
	}
	p.serving.Go(func() {
		defer w.Close()
		job(w)
	})
	return nil
}

// Stop leaves the machine's packets to the kernel's routes, and sends those that
// were waiting.
func (p *Path) Stop() error {
	if p.queues == nil {
		return nil
	}
	err := Remove()
	for _, q := range p.queues {
		_ = q.Close()
	}
	for _, listener := range p.listeners {
		_ = listener.socket.Close()
	}
	p.serving.Wait()
	p.index, p.queues, p.listeners = 0, nil, nil
	clear(p.written)
	return err
}

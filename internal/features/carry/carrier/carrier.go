// Package carrier is the box's part in carrying frames that are not IP. It reads
// them from the edge ports, and sends each to the boxes that want its name.
//
// Both datapaths leave such frames to the kernel, and packets for the box too, so
// this needs nothing of either.
package carrier

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/carry/note"
)

// tick is the time between beacons, and between looks at the links and the clock.
const tick = 500 * time.Millisecond

// Carrier carries the frames of one box. Any goroutine may call its methods; all
// that changes belongs to the one that run is on.
type Carrier struct {
	box       config.Box
	staleTime time.Duration
	log       *slog.Logger
	in, out   *note.Mailbox
	mail      <-chan struct{}
	counters  counters
	warnings  atomic.Pointer[[]string]
	arrivals  chan arrival
	stop      chan struct{}
	running   sync.WaitGroup

	architectures []*architecture
	hello         note.Hello
	said          []byte
	hold          hold

	ports     []*port
	core      *socket
	coreLinks map[int]bool
	router    *kernel.Router
	byCore    map[netip.Addr]bool

	servers map[netip.Addr]*server
	peers   map[string]*peer
	byToken map[uint64]*peer
	senders map[netip.Addr]bool
	groups  map[label]group
}

// arrival is a frame from an edge port, or with no port one from another box.
type arrival struct {
	port *port
	tunneled
}

func newCarrier(cfg *config.Config, carried []Architecture, out *note.Mailbox, log *slog.Logger) *Carrier {
	var secret [12]byte
	_, _ = rand.Read(secret[:]) // It never fails.
	mail := make(chan struct{}, 1)
	c := &Carrier{
		box: *cfg.Box, staleTime: cfg.BGP.StaleTime, log: log, mail: mail, in: note.NewMailbox(mail), out: out,
		arrivals: make(chan arrival, 64), stop: make(chan struct{}),
		hello: note.Hello{Name: cmp.Or(cfg.Name, cfg.RouterID.String()), RouterID: cfg.RouterID, Key: binary.BigEndian.Uint32(secret[:]), Token: binary.BigEndian.Uint64(secret[4:])},
		hold:  hold{loads: map[label]load{}}, coreLinks: map[int]bool{}, byCore: map[netip.Addr]bool{},
		servers: map[netip.Addr]*server{}, peers: map[string]*peer{}, byToken: map[uint64]*peer{}, senders: map[netip.Addr]bool{}, groups: map[label]group{},
	}
	for _, a := range carried {
		c.architectures = append(c.architectures, newArchitecture(a))
	}
	for slot, name := range cfg.Box.Edge {
		c.ports = append(c.ports, &port{name: name, slot: slot, heard: map[voice]time.Time{}, standby: map[*architecture]bool{}})
	}
	return c
}

// Open starts carrying the architectures of a box. Its notes go to out: those
// with no address are for every route server.
func Open(cfg *config.Config, carried []Architecture, out *note.Mailbox, log *slog.Logger) (c *Carrier, err error) {
	c = newCarrier(cfg, carried, out, log)
	if c.router, err = kernel.NewRouter(); err != nil {
		return nil, fmt.Errorf("box.carry: %w", err)
	}
	if c.core, err = openCore(); err != nil {
		c.router.Close()
		return nil, fmt.Errorf("box.carry: %w", err)
	}
	c.read(c.core, func(packet, control []byte) arrival {
		t, _ := parseGRE(packet, control)
		return arrival{tunneled: t}
	})
	c.upkeep(time.Now())
	c.running.Go(c.run)
	return c, nil
}

// Note takes a route server's note. A nil text of note.TopicNames says that its
// session has ended.
func (c *Carrier) Note(topic channel.Topic, from netip.Addr, text []byte) {
	c.in.Put(topic, from, text)
}

// Status adds the counters to a map, and returns the warnings.
func (c *Carrier) Status(counters map[string]uint64) []string {
	for which, name := range counterNames {
		counters[name] = c.counters[which].Load()
	}
	return *c.warnings.Load()
}

// Close stops carrying. Frames that are held are lost.
func (c *Carrier) Close() {
	close(c.stop)
	c.running.Wait()
}

func (c *Carrier) read(s *socket, parse func(packet, control []byte) arrival) {
	c.running.Go(func() {
		s.serve(func(packet, control []byte) {
			select {
			case c.arrivals <- parse(slices.Clone(packet), control):
			case <-c.stop:
			}
		})
	})
}

func (c *Carrier) sockets() []*socket {
	all := []*socket{c.core}
	for _, p := range c.ports {
		if p.socket != nil {
			all = append(all, p.socket)
		}
	}
	return all
}

func (c *Carrier) run() {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case a := <-c.arrivals:
			switch {
			case len(a.frame) < ethernetLen:
				c.counters.count(dropMalformed)
			case a.port != nil:
				c.fromEdge(a.port, a.frame, time.Now())
			default:
				c.fromCore(a.tunneled)
			}
		case <-c.mail:
			c.takeNotes(time.Now())
		case <-ticker.C:
			c.upkeep(time.Now())
		case <-c.stop:
			for _, s := range c.sockets() {
				s.close()
			}
			c.router.Close()
			return
		}
	}
}

func (c *Carrier) upkeep(now time.Time) {
	c.warnings.Store(new(c.followLinks()))
	for _, s := range c.sockets() {
		c.counters[dropOverrun].Add(s.overruns())
	}
	for _, p := range c.ports {
		if p.forgetSilent(now); p.socket != nil {
			c.sendBeacon(p)
		}
	}
	for _, p := range c.peers {
		if c.outdated(p, now) {
			c.merge(now)
			break
		}
	}
	c.elect()
	c.expire(now)
}

func (c *Carrier) expire(now time.Time) {
	for _, a := range c.architectures {
		a.expire(now)
	}
	c.hold.release(func(f heldFrame) bool {
		late := now.Sub(f.at) > note.HoldTime
		if late {
			c.counters.count(dropUnknownName)
		}
		return late
	})
}

func (c *Carrier) architectureOf(frame []byte) *architecture {
	if at := slices.IndexFunc(c.architectures, func(a *architecture) bool { return a.EtherType == etherType(frame) }); at >= 0 {
		return c.architectures[at]
	}
	return nil
}

func (c *Carrier) fromEdge(p *port, frame []byte, now time.Time) {
	switch a := c.architectureOf(frame); {
	case isBeacon(frame):
		if p.socket != nil {
			c.takeBeacon(p, frame, now)
		}
	case a == nil: // somebody's real loopback test
	case p.standby[a]:
		c.counters.count(passStandby)
	case len(frame) > maxFrame:
		c.counters.count(dropTooBig)
	default:
		name, follows, drop := a.nameOf(frame, p.slot, now)
		switch f := (heldFrame{label: label{a, name}, data: frame, port: p.slot, follows: follows, at: now}); {
		case drop != none:
			c.counters.count(drop)
		case c.forward(f):
		case c.hold.add(f):
			c.counters.count(held)
			c.reportMisses()
		default:
			c.counters.count(dropHoldFull)
		}
	}
}

// forward sends a copy to each box that wants a frame, unless its name is unknown.
func (c *Carrier) forward(f heldFrame) bool {
	g, known := c.groups[f.label]
	c.counters[dropUnreachable].Add(uint64(g.missing))
	for _, box := range g.boxes {
		switch {
		case box.Name == c.hello.Name:
			if !c.deliver(f.architecture, f.data, f.port) && len(g.boxes) == 1 {
				c.counters.count(dropNoPort)
			}
		case c.reachable(box.Address):
			c.conclude(sent, c.core.sendGRE(f.data, c.hello.Address, box.Address, box.Key))
		default:
			c.counters.count(dropUnreachable)
		}
	}
	return known
}

// fromCore never sends a frame back into the core.
func (c *Carrier) fromCore(t tunneled) {
	switch a := c.architectureOf(t.frame); {
	case !c.coreLinks[t.link]:
		c.counters.count(dropNotFromCore)
	// A host behind another box also reaches a core port, and can forge a source.
	case t.key != c.hello.Key || !c.senders[t.source]:
		c.counters.count(dropStranger)
	case a == nil:
		c.counters.count(dropMalformed)
	case c.deliver(a, t.frame, -1):
	case slices.ContainsFunc(c.ports, func(p *port) bool { return p.standby[a] }):
		c.counters.count(passStandby)
	default:
		c.counters.count(dropNoPort)
	}
}

// deliver writes a frame to the edge ports but one, and reports whether there was any.
func (c *Carrier) deliver(a *architecture, frame []byte, from int) (some bool) {
	for _, p := range c.ports {
		if p.slot != from && p.socket != nil && !p.standby[a] {
			some = true
			c.conclude(delivered, p.write(frame))
		}
	}
	return some
}

func (c *Carrier) conclude(success counter, err error) {
	switch {
	case err == nil:
		c.counters.count(success)
	case errors.Is(err, unix.EMSGSIZE):
		c.counters.count(dropTooBig)
	default:
		c.counters.count(dropSendFailed)
	}
}

// Package carrier is the box's part in carrying frames that are not IP. It reads
// them from the edge ports, and sends each to the boxes that want its name.
//
// Every datapath leaves such frames, and packets addressed to the box, to the
// kernel. So the carrier reads them from ordinary sockets.
package carrier

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/carry/message"
	"github.com/asnfwd/asnfwd/internal/linux"
)

// tick is the time between beacons, and between checks of links and timers.
const tick = 500 * time.Millisecond

// Carrier carries the frames of one box. Any goroutine may call its methods, but
// only the goroutine of run touches its state.
type Carrier struct {
	box       atomic.Pointer[config.Box]
	staleTime time.Duration
	log       *slog.Logger
	in, out   *message.Mailbox
	mail      <-chan struct{}
	counters  counters
	warnings  atomic.Pointer[[]string]
	arrivals  chan arrival
	stop      chan struct{}
	running   sync.WaitGroup

	architectures []*architecture
	hello         message.Hello
	sentHello     []byte
	hold          hold

	// links sets linksChanged when a link or an address changes.
	links        *linux.Watcher
	linksChanged atomic.Bool

	// ports is by slot.
	ports     []*port
	slots     ports.Slots
	core      *linux.Socket
	coreLinks map[int]bool
	router    *kernel.Router
	byCore    map[netip.Addr]bool

	servers map[netip.Addr]*server
	peers   map[string]*peer
	byToken map[uint64]*peer
	senders map[netip.Addr]bool
	groups  map[qualifiedName]group
}

// arrival is a frame from an edge port or, if port is nil, from another box.
type arrival struct {
	port *port
	tunneled
}

func newCarrier(cfg *config.Config, carried []Architecture, out *message.Mailbox, log *slog.Logger) *Carrier {
	var secret [12]byte
	_, _ = rand.Read(secret[:]) // It never fails.
	mail := make(chan struct{}, 1)
	c := &Carrier{
		staleTime: cfg.BGP.StaleTime, log: log, mail: mail, in: message.NewMailbox(mail), out: out,
		arrivals: make(chan arrival, 64), stop: make(chan struct{}),
		hello: message.Hello{Name: cmp.Or(cfg.Name, cfg.RouterID.String()), RouterID: cfg.RouterID, Key: binary.BigEndian.Uint32(secret[:]), Token: binary.BigEndian.Uint64(secret[4:])},
		hold:  hold{usage: map[qualifiedName]usage{}}, coreLinks: map[int]bool{}, byCore: map[netip.Addr]bool{},
		servers: map[netip.Addr]*server{}, peers: map[string]*peer{}, byToken: map[uint64]*peer{}, senders: map[netip.Addr]bool{}, groups: map[qualifiedName]group{},
	}
	for _, a := range carried {
		c.architectures = append(c.architectures, newArchitecture(a))
	}
	c.box.Store(cfg.Box)
	c.findPorts(nil)
	return c
}

// Open starts carrying the architectures of a box. Its messages go to out: those
// with no address are for every route server.
func Open(cfg *config.Config, carried []Architecture, out *message.Mailbox, log *slog.Logger) (c *Carrier, err error) {
	c = newCarrier(cfg, carried, out, log)
	if c.router, err = kernel.NewRouter(); err != nil {
		return nil, fmt.Errorf("box.carry: %w", err)
	}
	c.links, err = linux.Watch(unix.NETLINK_ROUTE, unix.RTMGRP_LINK|unix.RTMGRP_IPV4_IFADDR, func([]byte) { c.linksChanged.Store(true) })
	if err == nil {
		c.core, err = openCore()
	}
	if err != nil {
		c.links.Close()
		c.router.Close()
		return nil, fmt.Errorf("box.carry: %w", err)
	}
	c.read(c.core, func(packet, control []byte) arrival {
		t, _ := parseGRE(packet, control)
		return arrival{tunneled: t}
	})
	c.linksChanged.Store(true)
	c.maintain(time.Now())
	c.running.Go(c.run)
	return c, nil
}

// SetPorts takes the ports of a reloaded configuration.
func (c *Carrier) SetPorts(box *config.Box) {
	c.box.Store(box)
	c.linksChanged.Store(true)
}

// Receive takes a route server's message. A nil text of message.TopicNames says that its
// session has ended.
func (c *Carrier) Receive(topic channel.Topic, from netip.Addr, text []byte) {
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

// read hands a socket's packets to run, until the socket is closed. The buffer has
// a spare byte, which shows that a frame is too long.
func (c *Carrier) read(s *linux.Socket, parse func(packet, control []byte) arrival) {
	c.running.Go(func() {
		buffer, control := make([]byte, maxPacket+1), make([]byte, unix.CmsgSpace(unix.SizeofInet4Pktinfo))
		for {
			n, controlLen, err := s.Receive(buffer, control)
			if errors.Is(err, os.ErrClosed) {
				return
			} else if err != nil {
				continue // The link has gone down, which is reported once.
			}
			select {
			case c.arrivals <- parse(slices.Clone(buffer[:n]), control[:controlLen]):
			case <-c.stop:
			}
		}
	})
}

func (c *Carrier) sockets() []*linux.Socket {
	all := []*linux.Socket{c.core}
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
			c.takeMessages(time.Now())
		case <-ticker.C:
			c.maintain(time.Now())
		case <-c.stop:
			for _, s := range c.sockets() {
				_ = s.Close()
			}
			c.links.Close()
			c.router.Close()
			return
		}
	}
}

func (c *Carrier) maintain(now time.Time) {
	if c.linksChanged.Swap(false) || len(*c.warnings.Load()) > 0 {
		c.warnings.Store(new(c.followLinks()))
	}
	clear(c.byCore) // Routes are not watched.
	for _, s := range c.sockets() {
		c.counters[dropOverrun].Add(s.Overruns())
	}
	for _, p := range c.ports {
		p.expireBeacons(now)
		if p.socket != nil {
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
		late := now.Sub(f.at) > message.HoldTime
		if late {
			c.counters.count(dropUnknownName)
		}
		return late
	})
}

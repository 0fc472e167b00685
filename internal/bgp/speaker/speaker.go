// Package speaker keeps the sessions with all neighbors and joins them to one RIB
// for each address family. It has no loop and calls nobody back: its owner hands
// it events and the time, takes the changes, and lets it send.
//
//	for {
//		select {
//		case e := <-s.Urgent():  s.Handle(e)
//		case e := <-s.Ordered(): s.Handle(e)
//		case <-s.Busy():         s.Work()
//		case now := <-ticks:     s.Tick(now)
//		}
//		// take s.Channel().Received() and each family's Changes()
//		s.Send()
//	}
package speaker

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/session"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/channel"
)

// TickInterval is how often Tick should be called.
const TickInterval = 100 * time.Millisecond

// Options describe a speaker.
type Options struct {
	ASN      uint32
	RouterID netip.Addr
	Role     policy.Role
	// AlsoBox is set on a route server that forwards too.
	AlsoBox bool
	// Tables has one for each address family that is on.
	Tables []*rib.Table
	// Listen is where to accept sessions; unset means nowhere. An unspecified
	// address stands for both families.
	Listen    netip.AddrPort
	Neighbors []policy.Neighbor
	// Announce are a route server's own prefixes.
	Announce []netip.Prefix
	// StartupWait is how long to wait for complete feeds. RestartTime and
	// StaleTime are those of policy.Self, and SendHold that of session.Options.
	StartupWait, RestartTime, StaleTime, SendHold time.Duration
	// Log defaults to discarding.
	Log *slog.Logger
	// Enter, if set, is given each function that makes a socket, and may run it
	// in another network namespace.
	Enter func(func() error) error
}

// Speaker is the BGP side of a route server, a box or an announcer. Sessions deliver
// their events through short queues, and are given UPDATEs only when their socket has
// room, so neither direction buffers without bound. All methods except Close must be
// called from one goroutine.
type Speaker struct {
	opts      Options
	self      policy.Self
	log       *slog.Logger
	listeners [wire.NumFamilies]*session.Listener

	ordered, urgent chan session.Event
	ctx             context.Context
	cancel          context.CancelFunc
	wg              sync.WaitGroup
	leaveRoutes     atomic.Bool

	families  []*Family
	peers     map[netip.Addr]*peer
	conns     map[*session.Session]*conn
	up        []*conn // the established ones
	channel   *channel.Channel
	reception reception
	news      bool
	// awaiting names what the owner still lacks, or is empty.
	awaiting string
	// unknownCallers counts connections from addresses that are no neighbor's.
	unknownCallers uint64
	// flowChanges counts the changes to FlowSpec routes.
	flowChanges uint64
}

// New opens the listening sockets. Nothing else happens until the first Tick.
func New(o Options) (*Speaker, error) {
	if len(o.Neighbors) > 0 && (o.ASN == 0 || wire.RouterID(o.RouterID) == 0) {
		return nil, errors.New("a BGP speaker needs an AS number and an IPv4 router ID")
	}
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	if o.Enter == nil {
		o.Enter = func(f func() error) error { return f() }
	}
	s := &Speaker{
		opts: o, log: o.Log, ordered: make(chan session.Event, 8), urgent: make(chan session.Event),
		self:  policy.Self{ASN: o.ASN, RouterID: wire.RouterID(o.RouterID), Role: o.Role, RestartTime: o.RestartTime, StaleTime: o.StaleTime},
		peers: map[netip.Addr]*peer{}, conns: map[*session.Session]*conn{}, channel: channel.New(),
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	for _, t := range o.Tables {
		s.families = append(s.families, newFamily(s, t))
	}
	s.opts.Neighbors, s.opts.Announce = nil, nil
	if err := s.Reconfigure(o.Neighbors, o.Announce); err != nil {
		s.Close(false)
		return nil, err
	}
	return s, nil
}

// Close ends the sessions and waits for them. With leaveRoutes, neighbors that
// support graceful restart are sent no NOTIFICATION, and so keep our routes. No
// other method may be running.
func (s *Speaker) Close(leaveRoutes bool) {
	s.leaveRoutes.Store(leaveRoutes)
	s.cancel()
	for _, l := range s.listeners {
		if l != nil {
			_ = l.Close()
		}
	}
	s.wg.Wait()
}

// Channel returns the control channel that the sessions carry.
func (s *Speaker) Channel() *channel.Channel { return s.channel }

// Families returns a Family for each of Options.Tables.
func (s *Speaker) Families() []*Family { return s.families }

// Family returns an address's family, or nil if that family is off.
func (s *Speaker) Family(a netip.Addr) *Family {
	i := slices.IndexFunc(s.families, func(f *Family) bool { return f.id == wire.FamilyOf(a) })
	if i >= 0 && a.IsValid() {
		return s.families[i]
	}
	return nil
}

// Ordered delivers the events that must keep their order among the routes, for Handle.
func (s *Speaker) Ordered() <-chan session.Event { return s.ordered }

// Urgent gives the events that need not wait behind routes, for Handle.
func (s *Speaker) Urgent() <-chan session.Event { return s.urgent }

var always = func() chan struct{} {
	c := make(chan struct{})
	close(c)
	return c
}()

// Busy returns a channel that is ready while Work has something to do.
func (s *Speaker) Busy() <-chan struct{} {
	if slices.ContainsFunc(s.families, func(f *Family) bool { return f.table.Busy() }) {
		return always
	}
	return nil
}

// Work does a few thousand prefixes of a long job, such as removing a lost feed's routes.
func (s *Speaker) Work() {
	for _, f := range s.families {
		if f.table.Busy() {
			f.table.Work()
		}
	}
}

// Handle acts on an event.
func (s *Speaker) Handle(e session.Event) {
	if made, ok := e.What.(connected); ok {
		s.connected(made)
		return
	}
	c := s.conns[e.Session]
	if c == nil {
		return // We have ended it.
	}
	switch what := e.What.(type) {
	case session.Opened:
		s.confirm(c)
	case session.Established:
		s.establish(c)
	case *session.Updates:
		s.applyFlows(c, what)
		s.applyUpdates(c, what)
		what.Done()
	case session.Refresh:
		ch := c.channels[what.Family]
		if ch != nil {
			ch.out.AddAll()
		}
	case channel.Message:
		what.From = c.Address
		s.channel.Deliver(what)
	case session.Drained:
		c.writing = false
	case session.Ended:
		s.end(c, what.Why)
	}
}

// Tick does what is due.
func (s *Speaker) Tick(now time.Time) {
	for _, p := range s.peers {
		s.dialIfDue(p, now)
	}
	s.channel.Tick(now)
	s.dropSilentServers(now)
	isolated := s.isolated(now)
	for _, f := range s.families {
		f.expireStale(now)
		f.checkComplete(now, isolated)
	}
	if s.Complete() {
		s.awaiting = ""
	}
}

// News reports, once, that a session has come up or gone down, or that a family has
// become complete. The owner should then call Tick at once, and before Send: a lost
// exit cannot wait, and locators and control messages must be ready before anything is
// sent.
func (s *Speaker) News() bool {
	news := s.news
	s.news = false
	return news
}

// Send gives each session that has room what it should have next.
func (s *Speaker) Send() {
	now := time.Now()
	for _, c := range s.up {
		held := !slices.ContainsFunc(s.families, func(f *Family) bool { return !f.deferred(c) })
		s.channel.Flush(c.Address, held, c.session.SendMessage)
		if c.writing {
			continue
		}
		var messages []byte
		for _, f := range s.families {
			messages = append(messages, f.pull(c, now)...)
		}
		c.writing = len(messages) > 0
		if c.writing {
			c.session.Send(messages)
		}
	}
}

// Reconfigure replaces the neighbors and our own prefixes. Only a neighbor whose
// session parameters changed is reset. On error nothing has changed.
func (s *Speaker) Reconfigure(neighbors []policy.Neighbor, announce []netip.Prefix) error {
	if err := s.listen(neighbors); err != nil {
		return errors.Join(err, s.setPasswords(s.opts.Neighbors))
	}
	s.opts.Neighbors = neighbors
	s.setNeighbors(neighbors)
	s.setAnnounce(announce)
	return nil
}

// Complete reports whether every family is complete.
func (s *Speaker) Complete() bool {
	return !slices.ContainsFunc(s.families, func(f *Family) bool { return !f.Complete() })
}

// Lost returns the exits that were offered only by a session that has ended. They are
// known at once, long before their routes have been withdrawn one by one.
func (s *Speaker) Lost() (exits []netip.Addr) {
	for _, f := range s.families {
		exits = append(exits, f.table.Lost(time.Now())...)
	}
	return exits
}

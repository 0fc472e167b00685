package bgp

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/bgp/standalone"
	"github.com/asnfwd/asnfwd/internal/channel"
)

// ErrClosed is the answer of a speaker that has been closed.
var ErrClosed = standalone.ErrClosed

// Speaker runs the BGP sessions of a route server or a box, on a goroutine that
// owns the RIB and the neighbors' state.
//
// Start, Do, Routes and Close may be called from any goroutine. All other
// methods belong to the Speaker's own: call them from a Handler or through Do.
type Speaker struct {
	loop    *standalone.Loop
	inner   *speaker.Speaker
	family  *speaker.Family
	handler Handler
}

// NewSpeaker opens the listening socket. Nothing else happens until Start.
func NewSpeaker(o Options, r Routing) (*Speaker, error) {
	if r.Handler == nil || !r.Range.Prefix().IsValid() {
		return nil, errors.New("a BGP speaker needs a handler and a locator range")
	}
	options := o.internal()
	options.Tables, options.Announce, options.AlsoBox = []*rib.Table{rib.New(r.Range)}, r.Announce, r.Box
	options.StartupWait, options.RestartTime, options.StaleTime = r.StartupWait, r.RestartTime, r.StaleTime
	if r.RouteServer {
		options.Role = policy.RouteServer
	}
	inner, err := speaker.New(options)
	if err != nil {
		return nil, err
	}
	return &Speaker{loop: standalone.New(inner), inner: inner, family: inner.Families()[0], handler: r.Handler}, nil
}

// Start starts the sessions and the Handler's calls.
func (s *Speaker) Start() { s.loop.Start(s.take) }

func (s *Speaker) take(ticked bool) {
	// The handler may change the speaker, so each change is taken on its own.
	for more := true; more; {
		var change speaker.Change
		more = false
		for c := range s.family.Changes() {
			change, more = *c, true
			break
		}
		if change.Locator.Locator.IsValid() {
			s.handler.Locator(change.Locator, change.Borders)
		} else if more {
			s.handler.Route(change.Route)
		}
	}
	for _, note := range s.inner.Channel().Received() {
		if note.Topic == 0 {
			s.handler.Note(note.From, note.Text)
		}
	}
	if ticked {
		s.handler.Tick(time.Now())
	}
	s.handler.Flush()
}

// Close ends the sessions and waits for them. With leaveRoutes, neighbors that
// support graceful restart are sent no NOTIFICATION, and so keep our routes.
func (s *Speaker) Close(leaveRoutes bool) { s.loop.Close(leaveRoutes) }

// Do runs f on the Speaker's goroutine and waits for it.
func (s *Speaker) Do(ctx context.Context, f func()) error { return s.loop.Do(ctx, f) }

// Reconfigure replaces the neighbors and our own prefixes. Only a neighbor whose
// session parameters changed is reset. On error nothing has changed.
func (s *Speaker) Reconfigure(neighbors []Neighbor, announce []netip.Prefix) error {
	return s.inner.Reconfigure(internalNeighbors(neighbors), announce)
}

// Reset ends a neighbor's session and lets it start again.
func (s *Speaker) Reset(address netip.Addr) error { return s.inner.Reset(address) }

// SetNote sends a control message over every Link, now and whenever one comes up. A
// message that has not been sent yet is replaced by the next.
func (s *Speaker) SetNote(note []byte) {
	s.inner.Channel().Send(channel.TopicSteering, channel.Everyone, note)
}

// TellCore announces a locator to the core, or withdraws it. changed is unset for the
// initial table. A later change gets a lower MED, so that routers prefer a live route
// server's route to the stale route of a dead one.
func (s *Speaker) TellCore(r fib.LocatorRoute, changed time.Time) { s.family.TellCore(r, changed) }

// TellBoxes announces a locator to the boxes, and an origin locator to the
// neighbors that exchange them too, or withdraws it.
func (s *Speaker) TellBoxes(r fib.LocatorRoute) { s.family.TellBoxes(r) }

// PauseBoxes sends the boxes nothing but locators until a time, so that no
// prefix reaches them before its exit has one.
func (s *Speaker) PauseBoxes(until time.Time) { s.family.PauseBoxes(until) }

// Complete reports whether the feeds have sent their tables since the start,
// or the wait for them has ended.
func (s *Speaker) Complete() bool { return s.inner.Complete() }

// Lost returns the exits that were offered only by a session that has ended. They are
// known at once, long before their routes have been withdrawn one by one.
func (s *Speaker) Lost() []netip.Addr { return s.inner.Lost() }

// Neighbors returns the neighbors in the order in which they are configured.
func (s *Speaker) Neighbors() []NeighborStatus { return statuses(s.inner.Neighbors()) }

// Link returns the state of the link to a neighbor, and false if there is no
// such neighbor any more or its session is not a link.
func (s *Speaker) Link(address netip.Addr) (Link, bool) {
	p := s.inner.Channel().Peer(address, time.Now())
	return Link{Up: p.Connected(), Heard: p.Heard, HungUp: p.State == channel.Closed, Stale: s.inner.HasStaleRoutes(address)}, p.State != channel.Absent
}

// Best returns a prefix's best path by an exit, or by any if exit is unset.
func (s *Speaker) Best(prefix netip.Prefix, exit netip.Addr) (Route, bool) {
	r, ok := s.inner.Best(prefix, exit)
	return publicRoute(r), ok
}

// Routes calls each, in prefix order, for the paths at or inside a prefix that
// a neighbor sent and we accepted or, with sent, that it was sent.
func (s *Speaker) Routes(ctx context.Context, neighbor netip.Addr, sent bool, inside netip.Prefix, each func(Route) error) error {
	var routes iter.Seq[speaker.Route]
	var missing error
	err := s.Do(ctx, func() { routes, missing = s.inner.Routes(neighbor, sent, inside) })
	if err = cmp.Or(err, missing); err != nil {
		return err
	}
	for r := range routes {
		if err := each(publicRoute(r)); err != nil {
			return err
		}
	}
	return nil
}

package bgp

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

const tickInterval = 100 * time.Millisecond

// ErrClosed is the answer of a speaker that has been closed.
var ErrClosed = errors.New("the BGP speaker has stopped")

// Speaker runs the BGP sessions of a route server or a box.
//
// One goroutine owns the RIB and the neighbours' state. Sessions hand it
// decoded changes through a short queue and fetch what they should send when
// their socket has room, so neither direction buffers without bound.
//
// Start, Do, Routes and Close may be called from any goroutine. All other
// methods belong to the Speaker's own: call them from a Handler or through Do.
type Speaker struct {
	opts    Options
	routing Routing
	// announcer is set for an Announcer, which has no Routing.
	announcer bool
	log       *slog.Logger
	listener  net.Listener

	// inbox keeps each session's events in order; calls may overtake it.
	inbox, calls chan func()
	ctx          context.Context
	cancel       context.CancelFunc
	wg           sync.WaitGroup
	leaveRoutes  atomic.Bool

	rib      *rib
	peers    map[netip.Addr]*peer
	sessions []*session // the established ones
	own      ownRoutes
	restart  restart
	exchange exchange
	note     []byte
	// sessionEnded has the handler's next Tick come early.
	sessionEnded bool
	// strangers counts connections from addresses that are no neighbour's.
	strangers uint64
}

// NewSpeaker opens the listening socket. Nothing else happens until Start.
func NewSpeaker(o Options, r Routing) (*Speaker, error) {
	if r.Handler == nil || !r.Range.Prefix().IsValid() {
		return nil, errors.New("a BGP speaker needs a handler and a locator range")
	}
	return newSpeaker(o, r, newRIB())
}

func newSpeaker(o Options, r Routing, table *rib) (*Speaker, error) {
	if len(o.Neighbors) > 0 && (o.ASN == 0 || toIP4(o.RouterID) == 0) {
		return nil, errors.New("a BGP speaker needs an AS number and an IPv4 router ID")
	}
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	if o.Enter == nil {
		o.Enter = func(f func() error) error { return f() }
	}
	s := &Speaker{
		opts: o, routing: r, log: o.Log, rib: table,
		inbox: make(chan func(), 8), calls: make(chan func()),
		peers: map[netip.Addr]*peer{}, own: newOwnRoutes(), restart: newRestart(r.StartupWait),
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	if err := s.listen(); err != nil {
		s.cancel()
		return nil, err
	}
	if err := s.setPasswords(o.Neighbors); err != nil {
		s.Close(false)
		return nil, err
	}
	return s, nil
}

// Start starts the sessions and the Handler's calls.
func (s *Speaker) Start() {
	s.wg.Go(func() {
		s.setNeighbors(s.opts.Neighbors)
		s.setAnnounce(s.routing.Announce)
		s.run()
	})
	if s.listener != nil {
		s.wg.Go(s.accept)
	}
}

// Close ends the sessions and waits for them. With leaveRoutes, neighbours that
// support graceful restart are sent no NOTIFICATION, and so keep our routes.
func (s *Speaker) Close(leaveRoutes bool) {
	s.leaveRoutes.Store(leaveRoutes)
	s.cancel()
	if s.listener != nil {
		_ = s.listener.Close()
	}
	s.wg.Wait()
}

// Do runs f on the Speaker's goroutine and waits for it.
func (s *Speaker) Do(ctx context.Context, f func()) error {
	done := make(chan struct{})
	select {
	case s.calls <- func() { f(); s.flush(); close(done) }:
		<-done
		return nil
	case <-s.ctx.Done():
		return ErrClosed
	case <-ctx.Done():
		return fmt.Errorf("waiting for the routing table: %w", ctx.Err())
	}
}

// post queues f behind the caller's earlier events.
func (s *Speaker) post(f func()) {
	select {
	case s.inbox <- f:
	case <-s.ctx.Done():
	}
}

func (s *Speaker) run() {
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	always := make(chan struct{})
	close(always)
	s.tick(time.Now())
	for {
		s.flush()
		var sweep <-chan struct{}
		if len(s.restart.dead) > 0 {
			sweep = always
		}
		select {
		case f := <-s.inbox:
			f()
		case f := <-s.calls:
			f()
		case <-sweep:
			s.sweep()
		case <-ticker.C:
			s.tick(time.Now())
		case <-s.ctx.Done():
			return
		}
	}
}

func (s *Speaker) flush() {
	if s.sessionEnded {
		s.sessionEnded = false
		s.tick(time.Now())
	}
	s.routing.Handler.Flush()
	for _, c := range s.sessions {
		if s.hasOutput(c) {
			c.hasRoutes.Store(true)
			c.wakeWriter()
		}
	}
}

func (s *Speaker) tick(now time.Time) {
	for _, p := range s.peers {
		s.dialIfDue(p, now)
		s.expireStale(p, now)
	}
	s.dropSilentServers(now)
	s.checkComplete(now)
	s.routing.Handler.Tick(now)
}

// Reconfigure replaces the neighbours and our own prefixes. Only a neighbour
// whose session parameters changed is reset. On error nothing has changed.
func (s *Speaker) Reconfigure(neighbors []Neighbor, announce []netip.Prefix) error {
	if err := s.setPasswords(neighbors); err != nil {
		return errors.Join(err, s.setPasswords(s.opts.Neighbors))
	}
	s.opts.Neighbors = neighbors
	s.setNeighbors(neighbors)
	s.setAnnounce(announce)
	return nil
}

// SetNote sends a message over every Link, now and whenever one comes up. A
// note that has not left yet is replaced by the next.
func (s *Speaker) SetNote(note []byte) {
	s.note = note
	for _, c := range s.sessions {
		s.sendNote(c)
	}
}

func (s *Speaker) sendNote(c *session) {
	if note := s.note; c.linked && note != nil && !s.heldBack(c) {
		c.note.Store(&note)
		c.wakeWriter()
	}
}

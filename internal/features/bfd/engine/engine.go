// Package engine runs BFD sessions over UDP, on goroutines of its own, so that
// they keep their timing while the daemon's loop is busy with a routing table.
package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/features/bfd/session"
	"github.com/asnfwd/asnfwd/internal/features/bfd/udp"
	"github.com/asnfwd/asnfwd/internal/wake"
)

// Peer is a configured BFD peer.
type Peer struct {
	Address netip.Addr
	// Source is the address to send from, or unset for the kernel's choice.
	Source netip.Addr
}

// Status is the state of one session.
type Status struct {
	Peer  netip.Addr
	State session.State
	// Failures counts the times that the session has left the state Up, other than on purpose.
	Failures uint64
	// Problem says why the session cannot come up, if that is known.
	Problem string
	// PortTaken says that the problem is another program that has the BFD port.
	PortTaken bool
}

type peer struct {
	Peer
	discriminator uint32
	session       *session.Session
	state         session.State
	failures      uint64
	// sender and port are unset until connect has found a way to the peer.
	sender *udp.Socket
	port   uint16
	// cannotSend and refused are the latest errors in setting the session up and in a packet from the peer.
	cannotSend, refused error
}

// Engine runs the sessions. Any goroutine may call its methods.
type Engine struct {
	changed chan<- struct{}
	// wakeTimers and wakeConnect start a round of those two loops early.
	wakeTimers, wakeConnect chan struct{}
	stop                    context.CancelFunc
	running                 sync.WaitGroup

	// mu guards the rest, and is never held across a call that can block.
	mu              sync.Mutex
	peers           map[netip.Addr]*peer
	byDiscriminator map[uint32]*peer
	receivers       map[uint16]*udp.Socket
	discarded       uint64
}

// Start returns an engine with no sessions. It signals changed, without
// blocking, whenever a session changes its state.
func Start(changed chan<- struct{}) *Engine {
	ctx, stop := context.WithCancel(context.Background())
	e := &Engine{
		changed: changed, stop: stop, wakeTimers: make(chan struct{}, 1), wakeConnect: make(chan struct{}, 1),
		peers: map[netip.Addr]*peer{}, byDiscriminator: map[uint32]*peer{}, receivers: map[uint16]*udp.Socket{},
	}
	e.running.Go(func() { e.runTimers(ctx) })
	e.running.Go(func() { e.keepConnected(ctx) })
	return e
}

// Configure sets the peers. Sessions that stay are not interrupted, and those
// that go are taken down on purpose.
func (e *Engine) Configure(peers []Peer, timers session.Timers) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, p := range e.peers {
		if !slices.Contains(peers, p.Peer) {
			e.remove(p)
		}
	}
	for _, config := range peers {
		if p, ok := e.peers[config.Address]; ok {
			p.session.SetTimers(timers)
			continue
		}
		p := &peer{Peer: config, state: session.Down}
		for p.discriminator == 0 || e.byDiscriminator[p.discriminator] != nil {
			p.discriminator = rand.Uint32()
		}
		p.session = session.New(p.discriminator, timers)
		e.peers[p.Address], e.byDiscriminator[p.discriminator] = p, p
	}
	wake.Signal(e.wakeConnect)
	wake.Signal(e.wakeTimers)
}

// remove tells the peer that the session ends on purpose, several times in case a packet is lost.
func (e *Engine) remove(p *peer) {
	const repeats = 3
	delete(e.peers, p.Address)
	delete(e.byDiscriminator, p.discriminator)
	if p.sender == nil {
		return
	}
	for range repeats {
		p.session.Shutdown()
		e.step(p, time.Now())
	}
	p.sender.Close()
}

// Close takes every session down on purpose, and waits for the engine's goroutines.
func (e *Engine) Close() {
	e.stop()
	e.Configure(nil, session.Timers{})
	e.closeUnusedReceivers()
	e.running.Wait()
}

// Statuses returns the sessions in the order of their peers, and the number of
// packets that were discarded.
func (e *Engine) Statuses() (all []Status, discarded uint64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, p := range e.peers {
		status := Status{Peer: p.Address, State: p.state, Failures: p.failures, PortTaken: errors.Is(p.cannotSend, unix.EADDRINUSE)}
		if err := cmp.Or(p.cannotSend, p.refused); err != nil && p.state != session.Up {
			status.Problem = err.Error()
		}
		all = append(all, status)
	}
	slices.SortFunc(all, func(a, b Status) int { return a.Peer.Compare(b.Peer) })
	return all, e.discarded
}

// runTimers sends the periodic packets and notices silence.
func (e *Engine) runTimers(ctx context.Context) {
	timer, due := time.NewTimer(0), time.Now()
	defer timer.Stop()
	for {
		select {
		case <-timer.C:
		case <-e.wakeTimers:
		case <-ctx.Done():
			return
		}
		due = e.stepAll(max(time.Since(due), 0))
		timer.Reset(time.Until(due))
	}
}

// stepAll runs every session's timers, and returns when to do so again. It first
// reads what has arrived, so that a peer is never blamed for our own lateness.
func (e *Engine) stepAll(late time.Duration) (next time.Time) {
	// Timers always fire a little late. Anything longer means that we were not running.
	const usualLateness = 10 * time.Millisecond
	e.mu.Lock()
	defer e.mu.Unlock()
	if late > usualLateness {
		for _, p := range e.peers {
			p.session.Excuse(late)
		}
	}
	now := time.Now()
	for port, socket := range e.receivers {
		e.receive(port, socket)
	}
	next = now.Add(time.Hour)
	for _, p := range e.peers {
		if p.sender == nil {
			continue
		}
		e.step(p, now)
		due := p.session.Next()
		if due.Before(next) {
			next = due
		}
	}
	return next
}

// step sends what a session has to send, and notes a change of its state.
func (e *Engine) step(p *peer, now time.Time) {
	for packet, due := p.session.Step(now); due; packet, due = p.session.Step(now) {
		if payload, err := packet.MarshalBinary(); err == nil {
			p.sender.Send(payload, netip.AddrPortFrom(p.Address, p.port))
		}
	}
	state := p.session.State()
	if state == p.state {
		return
	}
	if p.state == session.Up && state != session.AdminDown {
		p.failures++
	}
	p.state = state
	wake.Signal(e.changed)
}

// receive hands the packets that wait at a port to their sessions.
func (e *Engine) receive(port uint16, socket *udp.Socket) {
	socket.Drain(func(d udp.Datagram) {
		// A router may send from another of its addresses than the one that we send to, so
		// the source counts only until it knows our discriminator (RFC 5880 section 6.3).
		packet, malformed := session.Decode(d.Payload)
		p := cmp.Or(e.byDiscriminator[packet.YourDiscriminator], e.peers[d.From])
		if p == nil || p.sender == nil {
			e.discarded++
			return
		}
		now := time.Now()
		p.refused = p.receive(port, d.TTL, packet, malformed, now)
		if p.refused != nil {
			e.discarded++
			return
		}
		e.step(p, now)
	})
}

func (p *peer) receive(port uint16, ttl int, packet session.Packet, malformed error, now time.Time) error {
	switch {
	case port != p.port:
		return errors.New("one side uses single-hop BFD and the other multihop")
	case port == singleHopPort && ttl != udp.FullTTL:
		return fmt.Errorf("its packets arrive with a TTL of %d, and single-hop BFD needs %d", ttl, udp.FullTTL)
	case malformed != nil:
		return fmt.Errorf("its packets are refused: %w", malformed)
	}
	return p.session.Receive(packet, now)
}

package lldp

import (
	"fmt"
	"slices"
	"time"
)

const (
	// Interval is the time between hellos.
	Interval = 250 * time.Millisecond
	// Timeout is the hold time of a hello.
	Timeout = 6 * Interval

	// Flap damping: a link that fails `flaps` times within flapTime stays out of use
	// until it has not failed for flapTime.
	flaps    = 3
	flapTime = 30 * time.Second

	// maxPeers bounds what a port remembers, whatever it is sent.
	maxPeers = 4
)

// State is what one end knows of its link.
type State string

// The states. Only a link that is up is used.
const (
	Up       State = "up"
	Down     State = "down"
	OneWay   State = "one_way"
	Flapping State = "flapping"
	Miswired State = "miswired"
)

// Worse returns the state that says more about what is wrong.
func Worse(a, b State) State {
	order := []State{Up, Down, OneWay, Flapping, Miswired}
	if slices.Index(order, b) > slices.Index(order, a) || !slices.Contains(order, b) {
		return b
	}
	return a
}

// Port is the state of one port. The zero Port has no carrier.
type Port struct {
	// Self is the hello that the port sends, except for Hears.
	Self    Hello
	carrier bool
	// peers has the most recently heard neighbor first. That entry is kept after it
	// times out.
	peers  []peer
	echoed time.Time

	working   bool
	losses    []time.Time
	heldUntil time.Time
	// since is when the link began to work.
	since time.Time
}

type peer struct {
	Hello
	heard time.Time
}

// SetCarrier records the state of the link. The cable may be moved while the link is
// down, so nothing that was heard before counts afterwards.
func (p *Port) SetCarrier(carrier bool) {
	p.carrier = carrier
	if !carrier {
		p.forget()
	}
}

func (p *Port) forget() {
	p.echoed = time.Time{}
	for i := range p.peers {
		p.peers[i].heard = time.Time{}
	}
}

// Recall gives a new port the last hello that an earlier process heard on it. A relay
// must then prove that it forwards by returning an echo. A box cannot echo, and is
// trusted only if the link has been in use without interruption.
func (p *Port) Recall(h Hello, uninterrupted bool) {
	p.peers, p.working = []peer{{h, time.Unix(0, 0)}}, uninterrupted && h.Box
}

// Excuse extends the neighbors' hold times by a period in which this process did not
// run.
func (p *Port) Excuse(stall time.Duration) {
	for i, peer := range p.peers {
		if !peer.heard.IsZero() {
			p.peers[i].heard, p.echoed = peer.heard.Add(stall), p.echoed.Add(stall)
		}
	}
}

// Hear takes a hello, and reports whether to answer it at once.
func (p *Port) Hear(h Hello, now time.Time) (answer bool) {
	if h.Self == p.Self.Self && len(p.peers) > 0 && h.MAC == p.peers[0].MAC && h.MAC != p.Self.MAC {
		p.echoed = now
		return false
	}
	same := func(q peer) bool { return q.Self.Router == h.Self.Router && (q.MAC == h.MAC || q.Self == h.Self) }
	known := slices.ContainsFunc(p.alive(now), same)
	if len(p.peers) > 0 && !same(p.peers[0]) && len(p.alive(now)) == 0 {
		p.peers, p.working = nil, false
	}
	p.peers = slices.Insert(slices.DeleteFunc(p.peers, same), 0, peer{h, now})
	p.peers = p.peers[:min(len(p.peers), maxPeers)]
	if h.Leaving {
		p.forget()
		return false
	}
	return !known || h.Starting
}

func (p *Port) alive(now time.Time) []peer {
	silent := slices.IndexFunc(p.peers, func(q peer) bool { return now.Sub(q.heard) >= Timeout })
	if silent < 0 {
		return p.peers
	}
	return p.peers[:silent]
}

// Peer returns the last hello heard, however long ago.
func (p *Port) Peer() (Hello, bool) {
	if len(p.peers) == 0 {
		return Hello{}, false
	}
	return p.peers[0].Hello, true
}

// Hello returns the frame to send now.
func (p *Port) Hello(now time.Time) []byte {
	h := p.Self
	switch alive := p.alive(now); len(alive) {
	case 0:
	case 1:
		h.Hears, h.Starting = alive[0].Self, false
	default:
		h.Hears, h.Starting = severalPeers, false
	}
	return h.Frame(Group)
}

// Echo returns an echo frame for a relay whose hello is overdue, or nil. If the frame
// comes back, the relay still forwards although its daemon is gone.
func (p *Port) Echo(now time.Time) []byte {
	if len(p.peers) == 0 || p.peers[0].Box || !p.peers[0].Survives || now.Sub(p.peers[0].heard) < 2*Interval {
		return nil
	}
	return p.Self.Frame(p.peers[0].MAC)
}

// Judge returns the state of the link, and the reason unless it is up. Call it
// after every change, since it counts the losses.
func (p *Port) Judge(now time.Time) (State, string) {
	state, reason := p.observe(now)
	if !p.working {
		p.since = now
	}
	// The two ends notice a returning carrier at different moments. The later one then
	// sends a hello that names no neighbor, which must not count as another failure.
	settling := state == OneWay && now.Sub(p.since) < Interval
	if p.working && state != Up && !settling {
		p.losses = append(slices.DeleteFunc(p.losses, func(t time.Time) bool { return now.Sub(t) > flapTime }), now)
		if len(p.losses) >= flaps || now.Before(p.heldUntil) {
			p.heldUntil = now.Add(flapTime)
		}
	}
	p.working = state == Up
	if state != Miswired && now.Before(p.heldUntil) {
		return Flapping, fmt.Sprintf("was lost %d times in %v, and must now last that long", flaps, flapTime)
	}
	return state, reason
}

// Working reports whether the link worked when it was last judged, even if it is flapping.
func (p *Port) Working() bool { return p.working }

func (p *Port) observe(now time.Time) (State, string) {
	alive := p.alive(now)
	switch {
	case !p.carrier:
		return Down, "has no carrier"
	case len(p.peers) == 0:
		return Down, "hears no box's core port and no relay"
	case len(alive) > 1:
		names := []string{alive[0].Node + " " + alive[0].Port, alive[1].Node + " " + alive[1].Port}
		return Miswired, fmt.Sprintf("hears both %s and %s", slices.Min(names), slices.Max(names))
	}
	peer := p.peers[0]
	switch {
	case len(alive) == 0:
		// A box carries no transit frames in the fabric, so it is safe to trust a silent
		// one.
		if now.Sub(p.echoed) < Timeout || p.working && peer.Box && peer.Survives && !peer.Leaving && !peer.heard.IsZero() {
			return Up, ""
		}
		return Down, "no longer hears " + peer.Node
	case peer.Self.Router == p.Self.Self.Router:
		return Miswired, fmt.Sprintf("hears %s %s, which has its own router ID", peer.Node, peer.Port)
	case peer.Hears == p.Self.Self, peer.Starting && p.working:
		return Up, ""
	case peer.Hears == Identity{}:
		return OneWay, "is not heard by " + peer.Node
	}
	return Miswired, fmt.Sprintf("hears %s %s, which hears another port", peer.Node, peer.Port)
}

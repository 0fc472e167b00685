package channel

import (
	"net/netip"
	"time"
)

const (
	// Timeout is how long a connected peer may go unheard before it counts as
	// Silent: a dozen heartbeats, and far less than a hold time.
	Timeout = 12 * Heartbeat
	// ReconnectTime is the longest that a running peer takes to find a daemon
	// that has restarted.
	ReconnectTime = 5 * time.Second
	// stall is a gap between ticks so long that this daemon was not running.
	stall = time.Second
)

// State says whether a peer is alive. Nothing outside this file decides that.
type State int

// The states of a peer.
const (
	// Absent means that it is not a neighbor, or that its session has no channel.
	Absent State = iota
	// Alive means that its heartbeats arrive.
	Alive
	// Silent means that its session is up, but nothing has arrived for Timeout.
	Silent
	// Closed means that its session was closed, which shows that its machine was running then.
	Closed
	// Lost means that its hold timer expired, or that it has never connected.
	Lost
)

// Peer is the other end of the channel at one moment.
type Peer struct {
	State State
	// Version is that of the current session, or 0.
	Version int
	// Heard is when the last message arrived.
	Heard time.Time
}

// Connected reports whether the peer's session is up.
func (p Peer) Connected() bool { return p.State == Alive || p.State == Silent }

// Peer returns the state of a neighbor.
func (c *Channel) Peer(address netip.Addr, now time.Time) Peer {
	p := c.peers[address]
	switch {
	case p == nil || p.session != nil && p.session.Version == 0:
		return Peer{State: Absent}
	case p.session == nil:
		return p.ended
	}
	state := Peer{State: Alive, Version: p.session.Version, Heard: p.session.Heard()}
	if now.Sub(state.Heard) >= Timeout {
		state.State = Silent
	}
	return state
}

// Tick lets the channel notice that this daemon itself has been stalled.
func (c *Channel) Tick(now time.Time) {
	c.stalled = now.Sub(c.lastTick) > stall
	c.lastTick = now
}

// Stalled reports whether this daemon was not running before the last Tick. A
// peer's silence in that time proves nothing.
func (c *Channel) Stalled() bool { return c.stalled }

// BoxTimers say how long a route server trusts a box that it does not hear.
type BoxTimers struct {
	// Silence applies while the session is up.
	Silence time.Duration
	// Restart applies once the session is closed, to a box that forwards without its daemon.
	Restart time.Duration
}

// BoxFailed reports whether a box must be assumed to have stopped forwarding.
// survives is the box's own last word on whether it forwards without its daemon.
func (c *Channel) BoxFailed(address netip.Addr, survives bool, timers BoxTimers, now time.Time) bool {
	p := c.Peer(address, now)
	silence := now.Sub(p.Heard)
	if p.Connected() {
		return !c.stalled && silence > timers.Silence
	}
	return p.State != Closed || !survives || silence > timers.Restart
}

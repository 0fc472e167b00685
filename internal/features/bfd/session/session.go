// Package session is the state machine of one BFD session in asynchronous mode
// (RFC 5880). It does no I/O and reads no clock.
package session

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/osrg/gobgp/v4/pkg/packet/bfd"
)

// State is a session's state, as `asnfwd status` shows it.
type State string

// The states of RFC 5880.
const (
	AdminDown State = "admin_down"
	Down      State = "down"
	Init      State = "init"
	Up        State = "up"
)

var stateNames = [...]State{bfd.StateAdminDown: AdminDown, bfd.StateDown: Down, bfd.StateInit: Init, bfd.StateUp: Up}

// SlowInterval is the shortest time between the packets of a session that is not up.
const SlowInterval = time.Second

// Timers are the configured timers of a session.
type Timers struct {
	// Interval is both how often we want to send and how often we are willing to receive.
	Interval time.Duration
	// Multiplier is how many of our packets the peer may miss.
	Multiplier uint8
}

type intervals struct{ send, receive time.Duration }

// Session is our end of a BFD session.
type Session struct {
	timers        Timers
	discriminator uint32
	state         bfd.StateType
	diagnostic    bfd.DiagnosticType
	// peer is the last packet from the peer. Its discriminator is cleared when the peer falls silent.
	peer Packet

	// advertised goes into our packets. agreed is what the peer is known to have
	// seen, and differs from advertised while a poll sequence runs.
	advertised, agreed intervals

	lastSent, lastHeard time.Time
	// jitter is the share of the interval that passes before the next packet.
	jitter float64
	// owesFinal is set by the peer's poll, and changed by a change of state. Both
	// make a packet due at once.
	owesFinal, changed bool
}

// New returns a session that is down. The discriminator must be unique and not 0.
func New(discriminator uint32, timers Timers) *Session {
	s := &Session{timers: timers, discriminator: discriminator, peer: Packet{State: bfd.StateDown, RequiredMinRxInterval: 1}}
	s.enter(bfd.StateDown, bfd.DiagnosticNoDiagnostic)
	return s
}

// State returns AdminDown if either side has taken the session down on purpose.
func (s *Session) State() State {
	if s.peer.State == bfd.StateAdminDown {
		return AdminDown
	}
	return stateNames[s.state]
}

// SetTimers changes the timers without taking the session down.
func (s *Session) SetTimers(timers Timers) {
	s.timers = timers
	s.advertise()
}

// Shutdown takes the session down on purpose, which the peer does not take for a
// failure. The peer should be sent packets for a little longer.
func (s *Session) Shutdown() { s.enter(bfd.StateAdminDown, bfd.DiagnosticAdministrativelyDown) }

func (s *Session) enter(state bfd.StateType, why bfd.DiagnosticType) {
	s.state, s.diagnostic, s.changed = state, why, true
	s.advertise()
}

// advertise offers the intervals that suit the state. While the session is up
// that starts a poll sequence, of which only one may run at a time.
func (s *Session) advertise() {
	switch {
	case s.state != bfd.StateUp:
		s.advertised = intervals{max(s.timers.Interval, SlowInterval), s.timers.Interval}
		s.agreed = s.advertised
	case !s.polling():
		s.advertised = intervals{s.timers.Interval, s.timers.Interval}
	}
}

func (s *Session) polling() bool { return s.advertised != s.agreed }

// Receive takes a packet that Decode has accepted from the session's peer.
func (s *Session) Receive(p Packet, now time.Time) error {
	if p.YourDiscriminator != 0 && p.YourDiscriminator != s.discriminator {
		return errors.New("the packet is for another session")
	}
	s.peer, s.lastHeard = p, now
	if s.state == bfd.StateAdminDown {
		return nil
	}
	if p.Final {
		s.agreed = s.advertised
		s.advertise()
	}
	s.owesFinal = s.owesFinal || p.Poll

	switch {
	case p.State == bfd.StateAdminDown && s.state != bfd.StateDown, p.State == bfd.StateDown && s.state == bfd.StateUp:
		s.enter(bfd.StateDown, bfd.DiagnosticNeighborSignaledSessionDown)
	case p.State == bfd.StateDown && s.state == bfd.StateDown:
		s.enter(bfd.StateInit, s.diagnostic)
	case p.State == bfd.StateInit && s.state != bfd.StateUp, p.State == bfd.StateUp && s.state == bfd.StateInit:
		s.enter(bfd.StateUp, bfd.DiagnosticNoDiagnostic)
	}
	return nil
}

// Excuse moves the detection deadline by a time in which this machine did not run.
// A peer on the same host, such as another virtual machine, may have stood still too.
func (s *Session) Excuse(pause time.Duration) { s.lastHeard = s.lastHeard.Add(pause) }

// Step runs the timers, and returns a packet if one is to be sent now. Call it
// until it returns none, and again at the time that Next gives.
func (s *Session) Step(now time.Time) (p Packet, send bool) {
	if deadline, running := s.deadline(); running && !now.Before(deadline) {
		s.peer.MyDiscriminator = 0
		if s.state == bfd.StateInit || s.state == bfd.StateUp {
			s.enter(bfd.StateDown, bfd.DiagnosticControlDetectionTimeExpired)
		}
	}
	p = Packet{
		Version: version, State: s.state, Diagnostic: s.diagnostic, DetectTimeMultiplier: s.timers.Multiplier,
		MyDiscriminator: s.discriminator, YourDiscriminator: s.peer.MyDiscriminator,
		DesiredMinTxInterval: uint32(s.advertised.send.Microseconds()), RequiredMinRxInterval: uint32(s.advertised.receive.Microseconds()),
	}
	if s.owesFinal {
		s.owesFinal, p.Final = false, true
		return p, true
	}
	if due, periodic := s.due(); !s.changed && (!periodic || now.Before(due)) {
		return p, false
	}
	s.changed, s.lastSent, p.Poll = false, now, s.polling()
	// Section 6.8.7: up to a quarter early, and at least a tenth if no packet may be missed.
	s.jitter = 0.75 + 0.25*rand.Float64()
	if s.timers.Multiplier == 1 {
		s.jitter = min(s.jitter, 0.9)
	}
	return p, true
}

// Next returns when Step must be called again, unless a packet arrives first.
func (s *Session) Next() time.Time {
	next, periodic := s.due()
	if !periodic {
		next = s.lastHeard.Add(time.Hour)
	}
	if deadline, running := s.deadline(); running && deadline.Before(next) {
		return deadline
	}
	return next
}

// due returns when the next periodic packet is to be sent, if the peer wants any.
func (s *Session) due() (time.Time, bool) {
	interval := max(min(s.advertised.send, s.agreed.send), microseconds(s.peer.RequiredMinRxInterval))
	return s.lastSent.Add(time.Duration(s.jitter * float64(interval))), s.peer.RequiredMinRxInterval != 0
}

// deadline returns when the peer counts as silent, unless it already does.
func (s *Session) deadline() (time.Time, bool) {
	interval := max(s.advertised.receive, s.agreed.receive, microseconds(s.peer.DesiredMinTxInterval))
	return s.lastHeard.Add(time.Duration(s.peer.DetectTimeMultiplier) * interval), s.peer.MyDiscriminator != 0
}

func microseconds(n uint32) time.Duration { return time.Duration(n) * time.Microsecond }

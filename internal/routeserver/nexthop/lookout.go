// Package nexthop finds out which BGP next hops resolve. A route server may have
// no routes of its own, so it asks its boxes what their kernels say, and judges
// by all their answers. It does no I/O.
package nexthop

import (
	"maps"
	"net/netip"
	"time"
)

// Topic is that of the notes over the link: a Question from the route server, and
// an Answer from the box.
const Topic = 1

// MaxHops is the most that a route server asks about.
const MaxHops = 8192

// Question lists next hops.
type Question struct {
	Hops []netip.Addr `json:"hops"`
}

// Answer has a Sight for every next hop that any route server has asked about.
type Answer struct {
	Hops map[netip.Addr]Sight `json:"hops"`
	// IGP says that the box runs one, and so sees all that the core's routers do.
	IGP bool `json:"igp,omitzero"`
}

// Sight is one box's route to an address.
type Sight struct {
	// Bits is its length, and 0 if there is none but a default.
	Bits    int  `json:"bits,omitzero"`
	Discard bool `json:"discard,omitzero"`
	// Edge is set if it leaves by an edge port.
	Edge bool `json:"edge,omitzero"`
	// Lost is set if the box had a route that led somewhere, and has none now.
	Lost bool `json:"lost,omitzero"`
}

func (s Sight) leads() bool { return s.Bits > 0 && !s.Discard }

// Lookout is a box's side. The zero value has been asked nothing.
type Lookout struct {
	questions map[netip.Addr][]netip.Addr // by who asks
	answer    Answer
	// asked is set until a new question is answered, and next is when to look at
	// the old next hops again.
	asked bool
	next  time.Time
}

// Ask replaces somebody's question.
func (l *Lookout) Ask(who netip.Addr, hops []netip.Addr) {
	if l.questions == nil {
		l.questions = map[netip.Addr][]netip.Addr{}
	}
	l.questions[who], l.asked = hops[:min(len(hops), MaxHops)], true
}

// Hurry has the next Look ask the kernel, whose routes have changed.
func (l *Lookout) Hurry() { l.next = time.Time{} }

// Look returns the answer, and whether it is new. It resolves the next hops a few
// times a second, or less often if they are many.
func (l *Lookout) Look(now time.Time, resolve func(netip.Addr) (s Sight, igp bool)) (Answer, bool) {
	due := !now.Before(l.next)
	if !due && !l.asked || l.questions == nil {
		return l.answer, false
	}
	next := Answer{Hops: map[netip.Addr]Sight{}, IGP: l.answer.IGP}
	for _, hops := range l.questions {
		for _, hop := range hops {
			if _, done := next.Hops[hop]; done {
				continue
			}
			before, known := l.answer.Hops[hop]
			if known && !due {
				next.Hops[hop] = before
				continue
			}
			s, igp := resolve(hop)
			s.Lost = !s.leads() && (before.leads() || before.Lost)
			next.Hops[hop], next.IGP = s, next.IGP || igp
		}
	}
	if l.asked = false; due {
		l.next = now.Add(250*time.Millisecond + time.Duration(len(next.Hops))*time.Millisecond)
	}
	changed := l.answer.Hops == nil || next.IGP != l.answer.IGP || !maps.Equal(next.Hops, l.answer.Hops)
	l.answer = next
	return next, changed
}

// Package nexthop is next-hop tracking: it finds out which BGP next hops resolve.
// A route server may have no routes of its own, so its Client asks the Server on
// each box what the kernel says, and all their replies decide. It does no I/O.
package nexthop

import (
	"maps"
	"net/netip"
	"time"
)

// MaxHops is the most that a route server asks about.
const MaxHops = 8192

// Request is a route server's message in channel.TopicNextHops.
type Request struct {
	Hops []netip.Addr `json:"hops"`
}

// Reply is a box's message in that topic. It has a Route for every next hop that
// any route server has asked about.
type Reply struct {
	Hops map[netip.Addr]Route `json:"hops"`
	// IGP says that the box runs one, and so sees all that the core's routers do.
	IGP bool `json:"igp,omitzero"`
}

// Route is one box's route to an address.
type Route struct {
	// Bits is its length, and 0 if there is none but a default.
	Bits    int  `json:"bits,omitzero"`
	Discard bool `json:"discard,omitzero"`
	// Edge is set if it leaves by an edge port.
	Edge bool `json:"edge,omitzero"`
	// Lost is set if the box had a route that led somewhere, and has none now.
	Lost bool `json:"lost,omitzero"`
}

func (s Route) leads() bool { return s.Bits > 0 && !s.Discard }

// Server answers requests from a box's kernel routes. The zero value has been asked nothing.
type Server struct {
	requests map[netip.Addr][]netip.Addr // by client
	reply    Reply
	// asked is set until a new request is answered, and next is when to look at
	// the old next hops again.
	asked bool
	next  time.Time
}

// Track replaces the next hops that one client wants tracked.
func (l *Server) Track(who netip.Addr, hops []netip.Addr) {
	if l.requests == nil {
		l.requests = map[netip.Addr][]netip.Addr{}
	}
	l.requests[who], l.asked = hops[:min(len(hops), MaxHops)], true
}

// Invalidate says that the kernel's routes have changed, so the next Resolve reads them.
func (l *Server) Invalidate() { l.next = time.Time{} }

// Resolve returns the reply, and whether it is new. It resolves the next hops a few
// times a second, or less often if they are many.
func (l *Server) Resolve(now time.Time, resolve func(netip.Addr) (s Route, igp bool)) (Reply, bool) {
	due := !now.Before(l.next)
	if !due && !l.asked || l.requests == nil {
		return l.reply, false
	}
	next := Reply{Hops: map[netip.Addr]Route{}, IGP: l.reply.IGP}
	for _, hops := range l.requests {
		for _, hop := range hops {
			if _, done := next.Hops[hop]; done {
				continue
			}
			before, known := l.reply.Hops[hop]
			if known && !due {
				next.Hops[hop] = before
				continue
			}
			s, igp := resolve(hop)
			s.Lost = !s.leads() && (before.leads() || before.Lost)
			next.Hops[hop], next.IGP = s, next.IGP || igp
		}
	}
	l.asked = false
	if due {
		l.next = now.Add(250*time.Millisecond + time.Duration(len(next.Hops))*time.Millisecond)
	}
	changed := l.reply.Hops == nil || next.IGP != l.reply.IGP || !maps.Equal(next.Hops, l.reply.Hops)
	l.reply = next
	return next, changed
}

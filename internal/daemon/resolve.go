package daemon

import (
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/internal/routeserver/nexthop"
)

func (r *router) followKernel() {
	r.box.FollowKernel()
	r.lookout.Hurry()
}

// resolve passes on the questions and the answers about next hops.
func (r *router) resolve(now time.Time) {
	if q, changed := r.asker.Next(r.ribs); changed {
		if r.lookout.Ask(netip.Addr{}, q.Hops); r.server != nil {
			r.server.Ask(q)
		}
	}
	if r.box == nil {
		return
	}
	answer, changed := r.lookout.Look(now, func(hop netip.Addr) (nexthop.Sight, bool) {
		route := r.datapath.Resolve(hop)
		return nexthop.Sight{Bits: route.Bits, Discard: route.Discard, Edge: route.Edge}, route.IGP
	})
	switch {
	case !changed:
	case r.server != nil:
		r.server.Answer(netip.Addr{}, answer, now)
	default:
		r.tell(nexthop.Topic, answer)
		// For feeds that do not judge next hops, a box goes by what it sees alone.
		alone := nexthop.Evidence{Answers: []nexthop.Answer{answer}, Blind: true}
		for _, t := range r.ribs {
			t.SetHops(alone.Judge(t))
		}
	}
}

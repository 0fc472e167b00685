package steering

import (
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/control"
)

// Describe returns rules with their state, given the steering in force.
func Describe(rules []Rule, effect fib.Steering, table *fib.Table, now time.Time) []control.Rule {
	var origins []uint32
	for _, r := range rules {
		if r.Origin != 0 {
			origins = append(origins, r.Origin)
		}
	}
	reach := table.Reach(origins...)
	offered := func(r Rule) bool {
		if !r.Prefix.IsValid() {
			return r.Origin != 0 && reach[r.Origin].ByExit[r.Exit] > 0
		}
		e, _ := table.Learnt(r.Prefix)
		return e.Prefix == r.Prefix && slices.ContainsFunc(e.Offers, func(o fib.Offer) bool { return o.Exit == r.Exit })
	}
	out := make([]control.Rule, len(rules))
	for i, r := range rules {
		out[i] = control.Rule{Kind: r.Kind, Exit: r.Exit, Prefix: r.Prefix, Origin: r.Origin, Neighbor: r.Neighbor, From: r.From, Until: r.Until, State: "active"}
		switch {
		case r.Scheduled(now):
			out[i].State = "scheduled"
		case r.Kind != Drain && (effect.Down[r.Exit] || effect.Drained[r.Exit] || !offered(r)):
			out[i].State = "suspended"
		}
	}
	return out
}

package steering

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/schedule"
)

const (
	// An exit takes traffic only up to this share of its limit, so that noise
	// does not tip it over; a move is undone with more room still.
	fillTo, returnBelow = 0.95, 0.9
	// minReach is the share of an origin's prefixes that its new exit must offer.
	minReach = 0.9
)

// Load is traffic in bits per second.
type Load struct {
	Exits map[netip.Addr]float64
	// Origins has each origin's traffic by exit.
	Origins map[uint32]map[netip.Addr]float64
	// Margins has, for each origin that was sampled, how far off its traffic may
	// be: two standard deviations. The traffic of exits is exact.
	Margins map[uint32]float64
}

// Keep leaves out the exits of the other address family.
func (l Load) Keep(r fib.Range) {
	other := func(exit netip.Addr, _ float64) bool { return !r.Serves(exit) }
	maps.DeleteFunc(l.Exits, other)
	for _, exits := range l.Origins {
		maps.DeleteFunc(exits, other)
	}
}

// Decision is a move made or undone, and why.
type Decision struct {
	Rule   Rule
	Undone bool
	Why    string
}

// Balancer moves origins off overloaded exits. The zero value has no moves.
type Balancer struct {
	moves map[uint32]move
}

type move struct {
	Rule
	home netip.Addr
}

// Rules returns the moves in force.
func (b *Balancer) Rules() []Rule {
	rules := make([]Rule, 0, len(b.moves))
	for _, m := range b.moves {
		rules = append(rules, m.Rule)
	}
	slices.SortFunc(rules, Compare)
	return rules
}

// round is one decision's view, which it updates as it moves traffic.
type round struct {
	*Balancer
	config.Balance
	now      time.Time
	load     Load
	operator fib.Steering
	made     []Decision
}

// Decide undoes the moves that are no longer needed and makes those that are.
// It leaves alone the origins that the operator pinned, and changes load as it goes.
func (b *Balancer) Decide(now time.Time, c config.Balance, load Load, operator fib.Steering, table *fib.Table) []Decision {
	if b.moves == nil {
		b.moves = map[uint32]move{}
	}
	r := round{Balancer: b, Balance: c, now: now, load: load, operator: operator}
	for _, asn := range slices.Sorted(maps.Keys(b.moves)) {
		r.undoIfIdle(b.moves[asn])
	}
	for _, exit := range slices.SortedFunc(maps.Keys(c.Capacity), netip.Addr.Compare) {
		if r.load.Exits[exit] > r.limit(exit) {
			r.relieve(exit, table)
		}
	}
	return r.made
}

func (r *round) limit(exit netip.Addr) float64 { return r.Capacity[exit] * r.Threshold }

func (r *round) share(exit netip.Addr) string {
	return fmt.Sprintf("%.0f%%", 100*r.load.Exits[exit]/r.Capacity[exit])
}

func (r *round) held(asn uint32) bool {
	m, moved := r.moves[asn]
	return moved && r.now.Sub(m.From) < r.Hold
}

// arriving is the traffic that sending an origin by an exit may add there.
func (r *round) arriving(asn uint32, to netip.Addr) float64 {
	rate := r.load.Margins[asn]
	for exit, bits := range r.load.Origins[asn] {
		if exit != to {
			rate += bits
		}
	}
	return rate
}

func (r *round) shift(asn uint32, to netip.Addr) {
	total := 0.0
	for exit, bits := range r.load.Origins[asn] {
		r.load.Exits[exit] -= bits
		total += bits
	}
	r.load.Exits[to] += total + r.load.Margins[asn]
	delete(r.load.Origins, asn) // It has had its turn.
}

func (r *round) undoIfIdle(m move) {
	var why string
	switch {
	case r.Capacity[m.home] == 0 || r.Capacity[m.Exit] == 0:
		why = "one of its exits has no capacity configured any more"
	case r.held(m.Origin) || r.load.Exits[m.home]+r.arriving(m.Origin, m.home) > returnBelow*r.limit(m.home):
		return
	default:
		why = fmt.Sprintf("%s is at %s of its capacity and has room again", m.home, r.share(m.home))
	}
	r.shift(m.Origin, m.home)
	delete(r.moves, m.Origin)
	r.made = append(r.made, Decision{m.Rule, true, why})
}

// relieve moves as few origins as it can: the largest ones until a single move
// would be enough, and then the smallest origin that is enough.
func (r *round) relieve(from netip.Addr, table *fib.Table) {
	rate := func(asn uint32) float64 { return r.load.Origins[asn][from] }
	var origins []uint32
	for asn := range r.load.Origins {
		// An estimate from a few samples may stand for almost no traffic.
		if _, pinned := r.operator.OriginPins[asn]; asn != 0 && rate(asn) > r.load.Margins[asn] && !pinned && !r.held(asn) {
			origins = append(origins, asn)
		}
	}
	slices.SortFunc(origins, func(a, b uint32) int { return cmp.Or(cmp.Compare(rate(b), rate(a)), cmp.Compare(a, b)) })
	reach := table.Reach(origins...)
	for r.load.Exits[from] > r.limit(from) {
		excess, pick, to := r.load.Exits[from]-r.limit(from), -1, netip.Addr{}
		for i, asn := range origins {
			if pick >= 0 && rate(asn) < excess {
				break
			}
			if exit, ok := r.roomFor(asn, from, reach[asn]); ok {
				pick, to = i, exit
			}
		}
		if pick < 0 {
			return
		}
		asn := origins[pick]
		origins = slices.Delete(origins, pick, pick+1)
		m := move{Rule{Kind: Balance, Exit: to, Origin: asn, Period: schedule.Period{From: r.now}}, cmp.Or(r.moves[asn].home, from)}
		r.moves[asn] = m
		amount := fmt.Sprintf("%.3g Mbit/s", rate(asn)/1e6)
		margin := r.load.Margins[asn]
		if margin > 0 {
			amount += fmt.Sprintf(" (sampled, give or take %.2g)", margin/1e6)
		}
		r.made = append(r.made, Decision{Rule: m.Rule, Why: fmt.Sprintf(
			"%s is at %s of its capacity, %s of it for this origin, and %s is at %s", from, r.share(from), amount, to, r.share(to))})
		r.shift(asn, to)
	}
}

// roomFor returns the exit that would be least full with an origin's traffic.
func (r *round) roomFor(asn uint32, from netip.Addr, reach *fib.Reach) (best netip.Addr, ok bool) {
	least := fillTo
	for exit, offered := range reach.ByExit {
		if exit == from || r.Capacity[exit] == 0 || r.operator.Down[exit] || r.operator.Drained[exit] ||
			float64(offered) < minReach*float64(reach.Prefixes) {
			continue
		}
		full := (r.load.Exits[exit] + r.arriving(asn, exit)) / r.limit(exit)
		if full < least || full == least && exit.Less(best) {
			best, least = exit, full
		}
	}
	return best, best.IsValid()
}

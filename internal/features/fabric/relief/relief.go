// Package relief takes load off congested links, by moving the fewest pairs of
// boxes to other paths, and moves them back when there is room. It does no I/O
// and reads no clock.
package relief

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/features/fabric/topology"
)

// These keep moves from oscillating.
const (
	// After a move, the new links must be below moveMargin times the threshold. After a
	// return, the original links must be below returnMargin times the threshold.
	moveMargin, returnMargin = 0.95, 0.9
	// congestionTime is how long a link must be congested, so that a burst moves
	// nothing.
	congestionTime = time.Second
	// settleTime is how long the measured rates take to show a change.
	settleTime = 3 * time.Second
	// A move lasts at least firstHold. That doubles, up to longestHold, each
	// time that the pair has to move again within longestHold of its return.
	firstHold, longestHold = 5 * time.Second, 10 * time.Minute
)

// Pair is the traffic from one box to another.
type Pair struct{ From, To string }

func comparePairs(a, b Pair) int { return cmp.Or(cmp.Compare(a.From, b.From), cmp.Compare(a.To, b.To)) }

// Load is one direction of a link that has a capacity, in bits per second.
type Load struct{ Rate, Capacity float64 }

// Figures are the input of a decision.
type Figures struct {
	// Map is the fabric as it is; its Moves are ignored.
	Map       topology.Map
	Threshold float64
	// Loads are keyed by the end at which the traffic enters the link.
	Loads map[topology.End]Load
	// Rates has, for each box whose traffic may be moved, what it sends to others.
	Rates map[string]map[string]float64
}

// Change is one move or return. Link is the congested link, and is zero for a return.
type Change struct {
	Pair
	Rate float64
	Link topology.End
}

// Relief holds the moves in force. The zero Relief has none.
type Relief struct {
	moves     map[Pair]*move
	congested map[topology.End]time.Time
	changed   time.Time
}

// move is the state of one pair. It is kept for a while after the pair's return, with
// no links to avoid, to remember the hold time.
type move struct {
	avoid []topology.End
	since time.Time
	hold  time.Duration
}

// Moves returns the moves in force, in order.
func (r *Relief) Moves() (moves []topology.Move) {
	for _, pair := range slices.SortedFunc(maps.Keys(r.moves), comparePairs) {
		avoid := r.moves[pair].avoid
		if avoid != nil {
			moves = append(moves, topology.Move{From: pair.From, To: pair.To, Avoid: avoid})
		}
	}
	return moves
}

// Adopt replaces a box's moves with those that the box reports.
func (r *Relief) Adopt(from string, moves []topology.Move, now time.Time) {
	for pair, m := range r.moves {
		if pair.From == from && m.avoid != nil && !slices.ContainsFunc(moves, func(m topology.Move) bool { return m.To == pair.To }) {
			r.set(pair, nil, now)
		}
	}
	for _, m := range moves {
		pair := (Pair{from, m.To})
		if !slices.Equal(r.avoided(pair), m.Avoid) {
			r.set(pair, m.Avoid, now)
		}
	}
}

func (r *Relief) avoided(pair Pair) []topology.End {
	m := r.moves[pair]
	if m != nil {
		return m.avoid
	}
	return nil
}

func (r *Relief) set(pair Pair, avoid []topology.End, now time.Time) {
	if r.moves == nil {
		r.moves = map[Pair]*move{}
	}
	m := r.moves[pair]
	switch {
	case m == nil:
		m = &move{hold: firstHold}
		r.moves[pair] = m
	case m.avoid == nil:
		m.hold = min(2*m.hold, longestHold)
	}
	m.avoid, m.since, r.changed = avoid, now, now
}

// Decide moves pairs or brings them back, and returns what it did. It may change f.
func (r *Relief) Decide(f Figures, now time.Time) (changes []Change) {
	maps.DeleteFunc(r.moves, func(_ Pair, m *move) bool { return m.avoid == nil && now.Sub(m.since) > longestHold })
	congested := map[topology.End]time.Time{}
	for end, load := range f.Loads {
		if load.Rate > f.Threshold*load.Capacity {
			congested[end] = cmp.Or(r.congested[end], now)
		}
	}
	r.congested = congested
	if len(congested)+len(r.moves) == 0 || now.Sub(r.changed) < settleTime {
		return nil
	}
	f.Map.Moves = r.Moves()
	d := decision{Figures: f, Relief: r, now: now, router: topology.NewRouter(f.Map), paths: map[Pair][]topology.Path{}}
	for _, end := range slices.SortedFunc(maps.Keys(congested), func(a, b topology.End) int {
		return cmp.Or(cmp.Compare(a.Node, b.Node), cmp.Compare(a.Port, b.Port))
	}) {
		if now.Sub(congested[end]) >= congestionTime {
			changes = append(changes, d.relieve(end)...)
		}
	}
	if changes != nil {
		return changes
	}
	return d.bringBack()
}

// decision is one call of Decide. It updates Loads to what they will be once its
// changes are in force.
type decision struct {
	Figures
	*Relief
	now    time.Time
	router *topology.Router
	paths  map[Pair][]topology.Path
}

func (d *decision) current(pair Pair) []topology.Path {
	if _, known := d.paths[pair]; !known {
		d.paths[pair] = d.router.Between(pair.From, pair.To)
	}
	return d.paths[pair]
}

// shares returns what part of a pair's traffic enters at each end.
func shares(paths []topology.Path) map[topology.End]float64 {
	all := map[topology.End]float64{}
	for _, p := range paths {
		for _, end := range p.Entries() {
			all[end] += 1 / float64(len(paths))
		}
	}
	return all
}

// overloaded returns the links that would exceed margin times the threshold if a pair
// took these paths.
func (d *decision) overloaded(pair Pair, paths []topology.Path, margin float64) (ends []topology.End) {
	rate := d.Rates[pair.From][pair.To]
	before, after := shares(d.current(pair)), shares(paths)
	for _, p := range paths {
		for _, end := range p.Entries() {
			load, limited := d.Loads[end]
			more := after[end] - before[end]
			if limited && more > 1e-9 && load.Rate+more*rate > margin*d.Threshold*load.Capacity && !slices.Contains(ends, end) {
				ends = append(ends, end)
			}
		}
	}
	return ends
}

func (d *decision) apply(pair Pair, avoid []topology.End, paths []topology.Path) (rate float64) {
	rate = d.Rates[pair.From][pair.To]
	for sign, of := range map[float64][]topology.Path{-1: d.current(pair), 1: paths} {
		for end, share := range shares(of) {
			if load, limited := d.Loads[end]; limited {
				d.Loads[end] = Load{load.Rate + sign*share*rate, load.Capacity}
			}
		}
	}
	d.paths[pair] = paths
	d.set(pair, avoid, d.now)
	return rate
}

// relieve takes the excess off a link. It moves the largest pairs until one more pair
// would be enough, and then moves the smallest pair that is enough.
func (d *decision) relieve(end topology.End) (changes []Change) {
	weights := map[Pair]float64{}
	for from, rates := range d.Rates {
		for to, rate := range rates {
			weight := rate * shares(d.current(Pair{from, to}))[end]
			if weight > 0 {
				weights[Pair{from, to}] = weight
			}
		}
	}
	pairs := slices.SortedFunc(maps.Keys(weights), func(a, b Pair) int { return cmp.Or(cmp.Compare(weights[a], weights[b]), comparePairs(a, b)) })
	for len(pairs) > 0 {
		excess := d.Loads[end].Rate - d.Threshold*d.Loads[end].Capacity
		i := slices.IndexFunc(pairs, func(p Pair) bool { return weights[p] >= excess })
		if i < 0 {
			i = len(pairs) - 1
		}
		// If the real load cannot move, moving a tiny pair would not help.
		const negligible = 0.01
		if excess <= 0 || weights[pairs[i]] < negligible*excess {
			break
		}
		avoid, paths := d.detour(pairs[i], end)
		if paths != nil {
			changes = append(changes, Change{pairs[i], d.apply(pairs[i], avoid, paths), end})
		}
		pairs = slices.Delete(pairs, i, i+1)
	}
	return changes
}

// detour returns the cheapest paths that have room for a pair, and the links
// that it must avoid to get them.
func (d *decision) detour(pair Pair, end topology.End) (avoid []topology.End, paths []topology.Path) {
	for full := []topology.End{end}; full != nil; full = d.overloaded(pair, paths, moveMargin) {
		avoid = append(avoid, full...)
		paths = d.router.Avoiding(pair.From, pair.To, avoid)
	}
	return avoid, paths
}

func (d *decision) bringBack() (changes []Change) {
	for _, m := range d.Moves() {
		pair := Pair{m.From, m.To}
		if _, ours := d.Rates[pair.From]; !ours || d.now.Sub(d.moves[pair].since) < d.moves[pair].hold {
			continue
		}
		home := d.router.Avoiding(pair.From, pair.To, nil)
		if d.overloaded(pair, home, returnMargin) == nil {
			changes = append(changes, Change{Pair: pair, Rate: d.apply(pair, nil, home)})
		}
	}
	return changes
}

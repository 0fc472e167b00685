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

// What keeps moves from oscillating.
const (
	// A move must leave its new links under this share of the threshold, and a
	// return its old links under the other.
	moveMargin, returnMargin = 0.95, 0.9
	// lasting is how long a link must be congested, so that a burst moves nothing.
	lasting = time.Second
	// settling is how long the rates take to show a change.
	settling = 3 * time.Second
	// A move lasts at least firstHold. That doubles, up to longestHold, each
	// time that the pair has to move again within longestHold of its return.
	firstHold, longestHold = 5 * time.Second, 10 * time.Minute
)

// Pair is the traffic from one box to another.
type Pair struct{ From, To string }

func comparePairs(a, b Pair) int { return cmp.Or(cmp.Compare(a.From, b.From), cmp.Compare(a.To, b.To)) }

// Load is one direction of a link that has a capacity, in bits per second.
type Load struct{ Rate, Capacity float64 }

// Figures are what a decision rests on.
type Figures struct {
	// Map is the fabric as it is; its Moves are ignored.
	Map       topology.Map
	Threshold float64
	// Loads are by the end at which the traffic enters the link.
	Loads map[topology.End]Load
	// Rates has, for each box whose traffic may be moved, what it sends to others.
	Rates map[string]map[string]float64
}

// Change is one decision. Link is the congested one, and is zero for a return.
type Change struct {
	Pair
	Rate float64
	Link topology.End
}

// Relief is the moves in force. The zero Relief has none.
type Relief struct {
	moves     map[Pair]*move
	congested map[topology.End]time.Time
	changed   time.Time
}

// move stays for a while after the return, with no links to avoid.
type move struct {
	avoid []topology.End
	since time.Time
	hold  time.Duration
}

// Moves returns the moves in force, in order.
func (r *Relief) Moves() (moves []topology.Move) {
	for _, pair := range slices.SortedFunc(maps.Keys(r.moves), comparePairs) {
		if avoid := r.moves[pair].avoid; avoid != nil {
			moves = append(moves, topology.Move{From: pair.From, To: pair.To, Avoid: avoid})
		}
	}
	return moves
}

// Adopt replaces the moves from a box with those that it says it has.
func (r *Relief) Adopt(from string, moves []topology.Move, now time.Time) {
	for pair, m := range r.moves {
		if pair.From == from && m.avoid != nil && !slices.ContainsFunc(moves, func(m topology.Move) bool { return m.To == pair.To }) {
			r.set(pair, nil, now)
		}
	}
	for _, m := range moves {
		if pair := (Pair{from, m.To}); !slices.Equal(r.avoided(pair), m.Avoid) {
			r.set(pair, m.Avoid, now)
		}
	}
}

func (r *Relief) avoided(pair Pair) []topology.End {
	if m := r.moves[pair]; m != nil {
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

// Decide looks at the figures, which it may change, and returns what it did.
func (r *Relief) Decide(f Figures, now time.Time) (changes []Change) {
	maps.DeleteFunc(r.moves, func(_ Pair, m *move) bool { return m.avoid == nil && now.Sub(m.since) > longestHold })
	congested := map[topology.End]time.Time{}
	for end, load := range f.Loads {
		if load.Rate > f.Threshold*load.Capacity {
			congested[end] = cmp.Or(r.congested[end], now)
		}
	}
	if r.congested = congested; len(congested)+len(r.moves) == 0 || now.Sub(r.changed) < settling {
		return nil
	}
	f.Map.Moves = r.Moves()
	d := decision{Figures: f, Relief: r, now: now, router: topology.NewRouter(f.Map), paths: map[Pair][]topology.Path{}}
	for _, end := range slices.SortedFunc(maps.Keys(congested), func(a, b topology.End) int {
		return cmp.Or(cmp.Compare(a.Node, b.Node), cmp.Compare(a.Port, b.Port))
	}) {
		if now.Sub(congested[end]) >= lasting {
			changes = append(changes, d.relieve(end)...)
		}
	}
	if changes != nil {
		return changes
	}
	return d.bringBack()
}

// decision keeps Loads at what they will be once its changes are in force.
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

// full returns the links that would pass a share of the threshold if a pair took
// these paths.
func (d *decision) full(pair Pair, paths []topology.Path, margin float64) (ends []topology.End) {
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

// relieve moves the largest pairs until a single one would do, and then the
// smallest such.
func (d *decision) relieve(end topology.End) (changes []Change) {
	weights := map[Pair]float64{}
	for from, rates := range d.Rates {
		for to, rate := range rates {
			if weight := rate * shares(d.current(Pair{from, to}))[end]; weight > 0 {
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
		// A trickle is not worth moving beside a load that cannot move.
		const negligible = 0.01
		if excess <= 0 || weights[pairs[i]] < negligible*excess {
			break
		}
		if avoid, paths := d.detour(pairs[i], end); paths != nil {
			changes = append(changes, Change{pairs[i], d.apply(pairs[i], avoid, paths), end})
		}
		pairs = slices.Delete(pairs, i, i+1)
	}
	return changes
}

// detour returns the cheapest paths that have room for a pair, and the links
// that it must avoid to get them.
func (d *decision) detour(pair Pair, end topology.End) (avoid []topology.End, paths []topology.Path) {
	for full := []topology.End{end}; full != nil; full = d.full(pair, paths, moveMargin) {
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
		if home := d.router.Avoiding(pair.From, pair.To, nil); d.full(pair, home, returnMargin) == nil {
			changes = append(changes, Change{Pair: pair, Rate: d.apply(pair, nil, home)})
		}
	}
	return changes
}

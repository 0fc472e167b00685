package optimizer

import (
	"math"
	"slices"
)

// exhaustiveLimit bounds nodes × hops × budget, which the exhaustive search takes
// in both time and memory.
const exhaustiveLimit = 1 << 21

// search finds the very best table by dynamic programming over node, inherited
// hop and number of routes. Small budgets need it most, since one route more or
// less is a large part of them.
type search struct {
	*Problem
	hops []Hop // Box, and the exits that have traffic
	// best[node][hop][n] is the most bytes with at most n routes at or below the
	// node, and below[node][hop][n] the same with none at the node itself.
	best, below [][][]float64
	placed      placement
}

// exhaustively reports false for a problem that is too large.
func (p *Problem) exhaustively(budget int) (placement, bool) {
	budget = min(budget, len(p.nodes))
	if len(p.nodes)*(budget+8) > exhaustiveLimit {
		return nil, false
	}
	s := search{Problem: p, hops: []Hop{Box}, placed: placement{}}
	for _, n := range p.nodes {
		if n.bytes > 0 && !slices.Contains(s.hops, n.hop) {
			s.hops = append(s.hops, n.hop)
		}
	}
	if len(p.nodes)*(budget+8)*len(s.hops) > exhaustiveLimit {
		return nil, false
	}
	for i := range p.nodes {
		s.solve(i, budget)
	}
	root := len(p.nodes) - 1
	// Sums that differ only by rounding are not worth another route.
	row := s.best[root][0]
	s.place(root, 0, slices.IndexFunc(row, func(bytes float64) bool { return bytes >= row[len(row)-1]*(1-1e-14) }))
	return s.placed, true
}

func (s *search) solve(i, budget int) {
	n := &s.nodes[i]
	below, best := make([][]float64, len(s.hops)), make([][]float64, len(s.hops))
	for h, hop := range s.hops {
		switch {
		case !n.leaf():
			below[h] = combine(s.best[n.left][h], s.best[i-1][h], budget)
		case hop == Box:
			below[h] = []float64{0}
		case hop == n.hop:
			below[h] = []float64{n.bytes}
		default:
			below[h] = []float64{math.Inf(-1)}
		}
	}
	withRoute := slices.Clone(below[0])
	for _, row := range below {
		for k, bytes := range row {
			withRoute[k] = max(withRoute[k], bytes)
		}
	}
	for h, row := range below {
		best[h] = slices.Clone(row)
		if n.closed {
			continue
		}
		if len(row) <= budget {
			best[h] = append(best[h], row[len(row)-1])
		}
		for k := 1; k < len(best[h]); k++ {
			best[h][k] = max(best[h][k], withRoute[k-1])
		}
	}
	s.below, s.best = append(s.below, below), append(s.best, best)
}

// combine shares each number of routes between two siblings in the best way.
func combine(left, right []float64, budget int) []float64 {
	sum := slices.Repeat([]float64{math.Inf(-1)}, min(len(left)+len(right)-1, budget+1))
	for l, a := range left {
		for r, b := range right[:min(len(right), len(sum)-l)] {
			sum[l+r] = max(sum[l+r], a+b)
		}
	}
	return sum
}

// place retraces how a node reached its best with at most so many routes.
func (s *search) place(i, h, routes int) {
	n, want := &s.nodes[i], s.best[i][h][routes]
	routes = slices.Index(s.best[i][h], want)
	// A route here is tried first, since a shorter route also takes traffic not yet seen.
	if routes > 0 && !n.closed {
		own := slices.IndexFunc(s.below[i], func(row []float64) bool { return row[routes-1] == want })
		if own >= 0 {
			s.placed[int32(i)], h, routes = s.hops[own], own, routes-1
		}
	}
	if n.leaf() {
		return
	}
	left, right := s.best[n.left][h], s.best[i-1][h]
	for l := max(routes-len(right)+1, 0); ; l++ {
		if left[l]+right[routes-l] == want {
			s.place(int(n.left), h, l)
			s.place(i-1, h, routes-l)
			return
		}
	}
}

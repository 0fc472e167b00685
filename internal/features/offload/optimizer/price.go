package optimizer

import (
	"cmp"
	"math"
	"slices"
)

// byPrice puts a price in bytes on a route, finds the table that gains most at
// that price, and searches for the price at which that table meets the budget.
// No table with as few routes carries more. Budgets that no price meets exactly
// are filled up with routes for the busiest leaves.
func (p *Problem) byPrice(budget int, t tariff) placement {
	pass := pricing{Problem: p, tariff: t}
	low, high := p.lowestPrice(), 2*max(p.total, 1)
	tooMany := pass.run(low).routes
	if tooMany <= budget {
		return pass.place(low)
	}
	enough := pass.run(high).routes
	for ; enough > budget; enough = pass.run(high).routes {
		if high > 1e6*max(p.total, 1) {
			return placement{}
		}
		high *= 64
	}
	// Routes fall with a power of the price, more or less, so most steps interpolate
	// between the logarithms. Every third halves the interval, in case they do not.
	// The last routes are worth so little that the search may stop just short.
	for step := 1; enough < budget-budget/2000 && high > low*(1+1e-9); step++ {
		part := math.Log(float64(tooMany+1)/(float64(budget+1)*(1-1.0/4000))) / math.Log(float64(tooMany+1)/float64(enough+1))
		if step%3 == 0 || part >= 1 {
			part = 0.5
		}
		price := low * math.Pow(high/low, part)
		routes := pass.run(price).routes
		if routes > budget {
			low, tooMany = price, routes
		} else {
			high, enough = price, routes
		}
	}
	placed := pass.place(high)
	fresh, _ := t(high)
	if !math.IsInf(fresh, 1) {
		p.fill(placed, budget)
	}
	return placed
}

// tariff turns a price into that of a new route, and that of one that the router has.
type tariff func(price float64) (fresh, kept float64)

func uniform(price float64) (fresh, kept float64) { return price, price }

// lowestPrice is one at which all traffic is worth a route.
func (p *Problem) lowestPrice() float64 { return cmp.Or(max(p.lightest/4, p.total*1e-12), 1) }

// fill spends what is left of the budget on the busiest leaves that go to the box.
func (p *Problem) fill(placed placement, budget int) {
	var left []int32
	p.descend(func(i int32, _ key, _ int, hop Hop) Hop {
		if own, ok := placed[i]; ok {
			hop = own
		}
		if hop == Box && p.nodes[i].bytes > 0 {
			left = append(left, i)
		}
		return hop
	})
	slices.SortFunc(left, func(a, b int32) int {
		return cmp.Or(cmp.Compare(p.nodes[b].bytes, p.nodes[a].bytes), cmp.Compare(a, b))
	})
	for _, i := range left[:min(len(left), budget-len(placed))] {
		placed[i] = p.nodes[i].hop
	}
}

// Point is what a number of routes can carry.
type Point struct {
	Routes int
	Bytes  float64
}

// Curve returns up to count points of bytes against routes, the fewest routes
// first, to within a thousandth. The last point carries all that any table can.
func (p *Problem) Curve(count int) []Point {
	pass := pricing{Problem: p, tariff: uniform}
	var points []Point
	high, low := max(p.total, 1), p.lowestPrice()
	for i := 1; i <= count; i++ {
		price := high * math.Pow(low/high, float64(i)/float64(count))
		best := pass.run(price)
		if best.routes > 0 && (len(points) == 0 || best.routes > points[len(points)-1].Routes) {
			points = append(points, Point{best.routes, best.gain + price*float64(best.routes)})
		}
	}
	return points
}

// outcome is the best that a subtree can do: its bytes less the price of its routes.
type outcome struct {
	gain   float64
	routes int
}

func (o outcome) plus(other outcome) outcome {
	return outcome{o.gain + other.gain, o.routes + other.routes}
}

// option is a subtree's outcome if it inherits a hop.
type option struct {
	hop Hop
	outcome
}

// subtree has options for the few hops that it is better off inheriting, as in
// ORTC (Draves, King, Venkatachary and Zill, 1999), and one outcome for all others.
type subtree struct {
	first int // of its options in pricing.options, which are in order of hop
	other outcome
}

// pricing is one pass up the trie.
type pricing struct {
	*Problem
	tariff tariff

	stack           []subtree
	options, merged []option
	// decisions is nil unless the routes themselves are wanted.
	decisions []decision
	inherits  []Hop
}

// decision says that a node gets a route, unless it inherits one of the hops in
// pricing.inherits[from:to].
type decision struct {
	route    Hop
	from, to int32
}

// run returns the outcome of the best table at a price.
func (s *pricing) run(price float64) outcome {
	s.stack, s.options = s.stack[:0], s.options[:0]
	fresh, kept := s.tariff(price)
	// The price rises by a thousandth from the root to the first leaf. Of equal
	// routes the shorter one then wins, and equal flows do not all tip at one price.
	slope := price / 1000 / float64(len(s.nodes))
	for i := range s.nodes {
		n := &s.nodes[i]
		if n.leaf() {
			s.pushLeaf(n)
		} else {
			s.mergeTop()
		}
		extra := slope * float64(len(s.nodes)-i)
		route := s.considerRoute(n, fresh+extra, kept+extra/64)
		if s.decisions != nil {
			from := len(s.inherits)
			for _, o := range s.options[s.stack[len(s.stack)-1].first:] {
				s.inherits = append(s.inherits, o.hop)
			}
			s.decisions[i] = decision{route, int32(from), int32(len(s.inherits))}
		}
	}
	if len(s.options) > 0 && s.options[0].hop == Box {
		return s.options[0].outcome
	}
	return s.stack[0].other
}

func (s *pricing) pushLeaf(n *node) {
	s.stack = append(s.stack, subtree{len(s.options), outcome{gain: math.Inf(-1)}})
	s.options = append(s.options, option{hop: Box})
	if n.hop.IsExit() {
		s.options = append(s.options, option{n.hop, outcome{gain: n.bytes}})
	}
}

// mergeTop replaces two siblings with their parent, which has no route yet.
func (s *pricing) mergeTop() {
	top := len(s.stack) - 1
	left, right := s.stack[top-1], s.stack[top]
	a, b := s.options[left.first:right.first], s.options[right.first:]
	s.merged = s.merged[:0]
	for len(a) > 0 || len(b) > 0 {
		var o option
		switch {
		case len(b) == 0 || len(a) > 0 && a[0].hop < b[0].hop:
			o, a = option{a[0].hop, a[0].plus(right.other)}, a[1:]
		case len(a) == 0 || b[0].hop < a[0].hop:
			o, b = option{b[0].hop, b[0].plus(left.other)}, b[1:]
		default:
			o, a, b = option{a[0].hop, a[0].plus(b[0].outcome)}, a[1:], b[1:]
		}
		s.merged = append(s.merged, o)
	}
	s.options = append(s.options[:left.first], s.merged...)
	s.stack = append(s.stack[:top-1], subtree{left.first, left.other.plus(right.other)})
}

// considerRoute lets the subtree on top of the stack have a route at its root. It
// returns that route's hop, or noHop if none is worth its price.
func (s *pricing) considerRoute(n *node, price, kept float64) Hop {
	top, route := &s.stack[len(s.stack)-1], noHop
	if n.closed {
		return route
	}
	options := s.options[top.first:]
	for _, o := range options {
		with := o.plus(outcome{-price, 1})
		if o.hop == n.current {
			with.gain = o.gain - kept
		}
		// Among equals the last wins, so an idle hole leads to its exit, not to the box.
		if with.gain >= top.other.gain && !math.IsInf(with.gain, -1) {
			top.other, route = with, o.hop
		}
	}
	s.options = s.options[:top.first]
	for _, o := range options {
		if o.gain > top.other.gain {
			s.options = append(s.options, o)
		}
	}
	return route
}

// place returns the routes of the best table at a price.
func (s *pricing) place(price float64) placement {
	if s.decisions == nil {
		s.decisions = make([]decision, len(s.nodes))
	}
	s.inherits = s.inherits[:0]
	placed := make(placement, s.run(price).routes)
	s.descend(func(i int32, _ key, _ int, hop Hop) Hop {
		d := s.decisions[i]
		if d.route == noHop || slices.Contains(s.inherits[d.from:d.to], hop) {
			return hop
		}
		placed[i] = d.route
		return d.route
	})
	return placed
}

package optimizer

import (
	"slices"
	"sort"
)

// Problem is a table with its traffic, ready to be solved for any budget.
type Problem struct {
	ipv4 bool
	// nodes are a binary trie in post-order: the root is last, and a node's right
	// child comes just before it. The leaves divide the address space.
	nodes []node
	// total is the traffic that either the router or its box must forward.
	total float64
	// lightest is the least traffic of any leaf that has some.
	lightest float64
}

const (
	// noHop is no route at all.
	noHop = ^Hop(0)
	// noChild is the left child of a leaf.
	noChild = -1
)

type node struct {
	// bytes and hop are a leaf's. A leaf either leads wholly to one exit, or has
	// the hop Box and no bytes worth a route.
	bytes float64
	hop   Hop
	// current is the hop of the route that the router has at this prefix now.
	current Hop
	left    int32
	// closed forbids a route at this prefix, and reserved at those above it too.
	closed, reserved bool
}

func (n *node) leaf() bool { return n.left == noChild }

type weight struct {
	key
	bytes float64
}

// NewProblem prepares to choose routes for some traffic. Flows of the other
// family, and those to native and reserved prefixes, do not count.
func NewProblem(t *Table, traffic []Flow) *Problem { return newProblem(t, traffic, nil) }

func newProblem(t *Table, traffic []Flow, current []Route) *Problem {
	weights := make([]weight, 0, len(traffic))
	for _, f := range traffic {
		if f.To.Is4() == t.ipv4 && f.Bytes > 0 {
			weights = append(weights, weight{keyOf(f.To), f.Bytes})
		}
	}
	slices.SortFunc(weights, func(a, b weight) int { return a.compare(b.key) })
	routes := make([]entry, len(current))
	for i, r := range current {
		routes[i] = newEntry(r.Prefix, r.Hop)
	}
	sortEntries(routes)
	sortEntries(t.entries)
	p := &Problem{ipv4: t.ipv4, nodes: make([]node, 0, 2*min(len(weights), len(t.entries)))}
	p.build(0, Box, t.entries, routes, weights)
	p.lightest = p.total
	for _, n := range p.nodes {
		if n.bytes > 0 {
			p.lightest = min(p.lightest, n.bytes)
		}
	}
	return p
}

// Total returns the bytes that count: those that the box would forward or drop
// if the router had only its default.
func (p *Problem) Total() float64 { return p.total }

// build appends the subtree of one prefix, given what lies at or inside it.
func (p *Problem) build(depth int, hop Hop, table, routes []entry, weights []weight) {
	for len(table) > 0 && int(table[0].bits) == depth {
		hop, table = table[0].hop.under(hop), table[1:]
	}
	n := node{current: noHop, left: noChild, closed: hop == Native || hop == Reserved, reserved: hop == Reserved}
	if len(routes) > 0 && int(routes[0].bits) == depth {
		n.current, routes = routes[0].hop, routes[1:]
	}
	if len(table) == 0 && len(routes) == 0 {
		p.addLeaf(n, hop, weights)
		return
	}
	t := sort.Search(len(table), func(i int) bool { return table[i].has(depth) })
	r := sort.Search(len(routes), func(i int) bool { return routes[i].has(depth) })
	w := sort.Search(len(weights), func(i int) bool { return weights[i].has(depth) })
	p.build(depth+1, hop, table[:t], routes[:r], weights[:w])
	n.left = int32(len(p.nodes) - 1)
	p.build(depth+1, hop, table[t:], routes[r:], weights[w:])
	p.addParent(n)
}

func (p *Problem) addLeaf(n node, hop Hop, weights []weight) {
	var bytes float64
	for _, w := range weights {
		bytes += w.bytes
	}
	if !n.closed {
		p.total += bytes
	}
	if hop.IsExit() {
		n.hop, n.bytes = hop, bytes
	}
	p.nodes = append(p.nodes, n)
}

// addParent merges two leaves where no route could gain by telling them apart:
// if they lead the same way, or if neither has traffic.
func (p *Problem) addParent(n node) {
	left, right := p.nodes[n.left], p.nodes[len(p.nodes)-1]
	n.reserved = left.reserved || right.reserved
	n.closed = n.closed || n.reserved
	bare := left.leaf() && right.leaf() && left.current == noHop && right.current == noHop
	if bare && (left.hop == right.hop || left.bytes+right.bytes == 0) {
		if left.hop == right.hop {
			n.hop, n.bytes = left.hop, left.bytes+right.bytes
		}
		p.nodes, n.left = p.nodes[:n.left], noChild
	}
	p.nodes = append(p.nodes, n)
}

// Solution is a set of routes, in address order, and the bytes that they lead
// straight to an exit.
type Solution struct {
	Routes []Route
	Bytes  float64
}

// placement gives the hop of the route at some of the nodes.
type placement map[int32]Hop

// descend visits each node after its parent. The visitor is given the hop that the
// node inherits, and returns the hop that its children inherit.
func (p *Problem) descend(visit func(i int32, at key, depth int, inherited Hop) Hop) {
	var walk func(i int32, at key, depth int, hop Hop)
	walk = func(i int32, at key, depth int, hop Hop) {
		hop = visit(i, at, depth, hop)
		n := &p.nodes[i]
		if !n.leaf() {
			walk(n.left, at, depth+1, hop)
			walk(i-1, at.with(depth), depth+1, hop)
		}
	}
	walk(int32(len(p.nodes)-1), key{}, 0, Box)
}

// solution lists the routes of a placement, but for those that repeat the hop of
// the route above them.
func (p *Problem) solution(placed placement) Solution {
	var s Solution
	p.descend(func(i int32, at key, depth int, hop Hop) Hop {
		if own, ok := placed[i]; ok && own != hop {
			hop = own
			s.Routes = append(s.Routes, Route{at.prefix(depth, p.ipv4), hop})
		}
		if hop.IsExit() {
			s.Bytes += p.nodes[i].bytes
		}
		return hop
	})
	return s
}

// Choose returns at most budget routes that carry as many bytes as it can find.
// For a small problem no choice is better; see byPrice for a large one.
func (p *Problem) Choose(budget int) Solution {
	if placed, small := p.exhaustively(budget); small {
		return p.solution(placed)
	}
	return p.solution(p.byPrice(budget, uniform))
}

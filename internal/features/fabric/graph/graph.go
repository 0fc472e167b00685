// Package graph finds cheapest paths, and always breaks ties in the same way.
//
// Nodes are numbered in the order of their names. Of two paths with equal cost, the
// one whose nodes come first in that order wins, and of two parallel edges the one
// with the lower number. A library such as gonum breaks ties at random, and two
// controllers would then disagree.
package graph

import (
	"cmp"
	"container/heap"
	"slices"
)

// Edge joins two nodes in both directions. Its cost is at least 1.
type Edge struct{ A, B, Cost int }

// Graph never changes once made.
type Graph struct {
	edges []Edge
	arcs  [][]arc
	stubs []bool
}

type arc struct{ to, edge, cost int }

// New returns a graph with one node for each element of stubs. A path may start
// or end at a stub, but not pass through it.
func New(stubs []bool, edges []Edge) *Graph {
	g := &Graph{edges: edges, arcs: make([][]arc, len(stubs)), stubs: stubs}
	for i, e := range edges {
		g.arcs[e.A] = append(g.arcs[e.A], arc{e.B, i, e.Cost})
		g.arcs[e.B] = append(g.arcs[e.B], arc{e.A, i, e.Cost})
	}
	for _, arcs := range g.arcs {
		slices.SortFunc(arcs, func(a, b arc) int { return cmp.Or(cmp.Compare(a.to, b.to), cmp.Compare(a.edge, b.edge)) })
	}
	return g
}

// Edges returns the edges at a node.
func (g *Graph) Edges(node int) []int {
	edges := make([]int, len(g.arcs[node]))
	for i, a := range g.arcs[node] {
		edges[i] = a.edge
	}
	return edges
}

// Closed is a set of edges that paths must avoid. It is a value, and can be a map key.
// To avoid a node, close all its edges.
type Closed string

// Has reports whether an edge is in the set.
func (c Closed) Has(edge int) bool { return edge/8 < len(c) && c[edge/8]>>(edge%8)&1 != 0 }

// With returns the set with more edges.
func (c Closed) With(edges ...int) Closed {
	bits := []byte(c)
	for _, e := range edges {
		for len(bits) <= e/8 {
			bits = append(bits, 0)
		}
		bits[e/8] |= 1 << (e % 8)
	}
	return Closed(bits)
}

// Path has one node more than it has edges.
type Path struct {
	Nodes, Edges []int
	Cost         int
}

// Compare puts the better path first.
func Compare(a, b Path) int {
	return cmp.Or(cmp.Compare(a.Cost, b.Cost), slices.Compare(a.Nodes, b.Nodes), slices.Compare(a.Edges, b.Edges))
}

// Tree is the shortest-path tree from one node.
type Tree struct {
	// Steps has a step to each node that can be reached, after the step to its parent.
	Steps []Step
	from  int
	// step has each node's place in Steps, plus one.
	step []int32
}

// Step is the last edge of a best path.
type Step struct{ From, Edge, To, Cost int }

// Tree returns the best paths from a node.
func (g *Graph) Tree(from int, closed Closed) *Tree {
	cost := g.costs(from, closed)
	t := &Tree{from: from, step: make([]int32, len(g.arcs))}
	// A depth-first walk along the edges of cheapest paths, in order, reaches each node
	// by the path that wins the tie.
	var visit func(at int)
	visit = func(at int) {
		for _, a := range g.arcs[at] {
			if t.step[a.to] == 0 && cost[at]+a.cost == cost[a.to] && !closed.Has(a.edge) {
				t.Steps = append(t.Steps, Step{at, a.edge, a.to, cost[a.to]})
				t.step[a.to] = int32(len(t.Steps))
				if !g.stubs[a.to] {
					visit(a.to)
				}
			}
		}
	}
	visit(from)
	return t
}

// costs is Dijkstra's algorithm. A node that cannot be reached gets -1.
func (g *Graph) costs(from int, closed Closed) []int {
	cost := slices.Repeat([]int{-1}, len(g.arcs))
	cost[from] = 0
	for q := (&queue{{from, 0}}); q.Len() > 0; {
		at := (*q)[0]
		heap.Pop(q)
		if at.cost > cost[at.node] {
			continue
		}
		for _, a := range g.arcs[at.node] {
			c := at.cost + a.cost
			if (cost[a.to] < 0 || c < cost[a.to]) && !closed.Has(a.edge) {
				cost[a.to] = c
				if !g.stubs[a.to] {
					*q = append(*q, reached{a.to, c})
					heap.Fix(q, q.Len()-1)
				}
			}
		}
	}
	return cost
}

type reached struct{ node, cost int }

// queue is a heap. Its callers pass no element through Push and Pop, whose interface
// values would allocate.
type queue []reached

func (q *queue) Len() int           { return len(*q) }
func (q *queue) Less(i, j int) bool { return (*q)[i].cost < (*q)[j].cost }
func (q *queue) Swap(i, j int)      { (*q)[i], (*q)[j] = (*q)[j], (*q)[i] }
func (q *queue) Push(x any)         { *q = append(*q, x.(reached)) }
func (q *queue) Pop() any {
	*q = (*q)[:len(*q)-1]
	return nil
}

// Reaches reports whether there is a path to another node.
func (t *Tree) Reaches(to int) bool { return t.step[to] != 0 }

// Path returns the path to a node that the tree reaches.
func (t *Tree) Path(to int) Path {
	p := Path{Nodes: []int{to}, Cost: t.Steps[t.step[to]-1].Cost}
	for to != t.from {
		s := t.Steps[t.step[to]-1]
		to, p.Nodes, p.Edges = s.From, append(p.Nodes, s.From), append(p.Edges, s.Edge)
	}
	slices.Reverse(p.Nodes)
	slices.Reverse(p.Edges)
	return p
}

// Cheapest returns best and the next cheapest loop-free paths between its ends, up to
// count in all, by Yen's algorithm.
func (g *Graph) Cheapest(best Path, count int, closed Closed) []Path {
	found, to := []Path{best}, best.Nodes[len(best.Edges)]
	var candidates []Path
	for len(found) < count {
		last, behind, cost := found[len(found)-1], closed, 0
		for i, edge := range last.Edges {
			// The best path that follows last for i edges and then differs from all found.
			fork := behind
			for _, p := range found {
				if len(p.Edges) > i && slices.Equal(p.Edges[:i], last.Edges[:i]) {
					fork = fork.With(p.Edges[i])
				}
			}
			t := g.Tree(last.Nodes[i], fork)
			if t.Reaches(to) {
				rest := t.Path(to)
				candidates = append(candidates, Path{slices.Concat(last.Nodes[:i], rest.Nodes), slices.Concat(last.Edges[:i], rest.Edges), cost + rest.Cost})
			}
			behind, cost = behind.With(g.Edges(last.Nodes[i])...), cost+g.edges[edge].Cost
		}
		if len(candidates) == 0 {
			break
		}
		slices.SortFunc(candidates, Compare)
		candidates = slices.CompactFunc(candidates, func(a, b Path) bool { return Compare(a, b) == 0 })
		found, candidates = append(found, candidates[0]), candidates[1:]
	}
	return found
}

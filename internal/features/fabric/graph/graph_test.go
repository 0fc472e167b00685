package graph

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
)

// everyPath is the model: it lists all paths without a loop, and sorts them.
func everyPath(stubs []bool, edges []Edge, closed Closed, from, to int) (all []Path) {
	var extend func(Path)
	extend = func(p Path) {
		at := p.Nodes[len(p.Edges)]
		if at == to {
			all = append(all, p)
		}
		if at == to || stubs[at] && at != from {
			return
		}
		for i, e := range edges {
			next := e.A + e.B - at
			if (e.A == at || e.B == at) && !closed.Has(i) && !slices.Contains(p.Nodes, next) {
				extend(Path{append(slices.Clone(p.Nodes), next), append(slices.Clone(p.Edges), i), p.Cost + e.Cost})
			}
		}
	}
	extend(Path{Nodes: []int{from}})
	slices.SortFunc(all, Compare)
	return all
}

func TestCheapestPathsAndTheirTiesAreTheModels(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for range 2000 {
		stubs, edges := make([]bool, 2+random.IntN(6)), make([]Edge, random.IntN(14))
		stubs[random.IntN(len(stubs))] = true
		for i := range edges {
			edges[i] = Edge{random.IntN(len(stubs)), random.IntN(len(stubs)), 1 + random.IntN(3)}
		}
		ends, closed := random.Perm(len(stubs)), Closed("").With(random.IntN(20))
		want := everyPath(stubs, edges, closed, ends[0], ends[1])
		var got []Path
		g := New(stubs, edges)
		tree := g.Tree(ends[0], closed)
		if tree.Reaches(ends[1]) {
			got = g.Cheapest(tree.Path(ends[1]), 5, closed)
		}
		want = want[:min(len(want), 5)]
		if !reflect.DeepEqual(got, want) {
			t.Fatalf("stubs %v, edges %v, from %d to %d:\ngot  %v\nwant %v", stubs, edges, ends[0], ends[1], got, want)
		}
	}
}

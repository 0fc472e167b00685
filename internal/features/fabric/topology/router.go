package topology

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/asnfwd/asnfwd/internal/features/fabric/graph"
	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
)

// Path leads from one box to another.
type Path struct {
	// Nodes has both boxes, and the relays between them.
	Nodes []string
	Links []Link
	Cost  int
	Hops  []label.Hop
	Label label.Label
}

// Format returns the format that the path travels in from a box that prefers f.
func (p Path) Format(f label.Format) label.Format { return f.For(len(p.Hops), p.Label) }

// Entries returns the port by which the path enters each of its links.
func (p Path) Entries() []End {
	ends := make([]End, len(p.Links))
	for i, l := range p.Links {
		ends[i], _ = l.From(p.Nodes[i])
	}
	return ends
}

// MTU returns the size of the largest packet that the path takes in a format.
func (p Path) MTU(f label.Format) int {
	narrowest := slices.MinFunc(p.Links, func(a, b Link) int { return cmp.Compare(a.MTU, b.MTU) })
	return narrowest.MTU - len(p.Format(f).Header(p.Hops, p.Label))
}

// Router finds the paths of one map. It belongs to one goroutine.
type Router struct {
	Map
	Graph *graph.Graph
	index map[string]int
	edges map[End]int
	// lastResort holds the links that are drained or damped.
	lastResort []int
	// outside has the links that each slice may not use.
	outside map[string]graph.Closed
	slices  map[string][]string // by node

	// trees caches the shortest-path trees from treeRoot, by the links that they avoid.
	trees    map[graph.Closed]*graph.Tree
	treeRoot int
}

// NewRouter numbers the nodes in order of name. It leaves out the links that no label
// can address, so it accepts any map.
func NewRouter(m Map) *Router {
	m.Nodes = slices.SortedFunc(slices.Values(m.Nodes), func(a, b Node) int { return cmp.Compare(a.Name, b.Name) })
	m.Paths = min(max(m.Paths, 1), label.MaxPaths)
	r := &Router{
		Map: m, index: map[string]int{}, edges: map[End]int{}, outside: map[string]graph.Closed{},
		slices: map[string][]string{}, trees: map[graph.Closed]*graph.Tree{},
	}
	boxes := make([]bool, len(m.Nodes))
	for i, n := range m.Nodes {
		r.index[n.Name], boxes[i] = i, n.Box
	}
	r.Links = slices.DeleteFunc(slices.Concat(m.Links, m.Damped), func(l Link) bool { return !r.addressable(l.A) || !r.addressable(l.B) })
	edges := make([]graph.Edge, len(r.Links))
	for i, l := range r.Links {
		edges[i] = graph.Edge{A: r.index[l.A.Node], B: r.index[l.B.Node], Cost: min(max(l.Cost, 1), label.MaxCost)}
		r.edges[l.A], r.edges[l.B] = i, i
		if slices.Contains(m.Damped, l) || slices.ContainsFunc(m.Rules, func(rule Rule) bool { return rule.Drains(l) }) {
			r.lastResort = append(r.lastResort, i)
		}
	}
	r.Graph = graph.New(boxes, edges)
	for _, slice := range slices.Sorted(maps.Keys(m.Slices)) {
		for _, name := range m.Slices[slice] {
			r.slices[name] = append(r.slices[name], slice)
		}
		var outside []int
		for i, l := range r.Links {
			if !slices.Contains(r.slices[l.A.Node], slice) || !slices.Contains(r.slices[l.B.Node], slice) {
				outside = append(outside, i)
			}
		}
		r.outside[slice] = graph.Closed("").With(outside...)
	}
	return r
}

func (r *Router) addressable(e End) bool {
	i, known := r.index[e.Node]
	return known && e.Port > 0 && (r.Nodes[i].Box || int64(e.Port) < int64(r.Nodes[i].Key))
}

// SlicesOf returns the slices that a node is in.
func (r *Router) SlicesOf(node string) []string { return r.slices[node] }

// regions returns, for each slice that two boxes share, the links outside it.
// Boxes that are in no slice share the whole fabric.
func (r *Router) regions(from, to string) (regions []graph.Closed) {
	if len(r.slices[from])+len(r.slices[to]) == 0 {
		return []graph.Closed{""}
	}
	for _, slice := range r.slices[from] {
		if slices.Contains(r.slices[to], slice) {
			regions = append(regions, r.outside[slice])
		}
	}
	return regions
}

// Separated reports whether slices keep two boxes apart.
func (r *Router) Separated(from, to string) bool { return len(r.regions(from, to)) == 0 }

func (r *Router) tree(from int, closed graph.Closed) *graph.Tree {
	if from != r.treeRoot {
		r.treeRoot = from
		clear(r.trees)
	}
	if r.trees[closed] == nil {
		r.trees[closed] = r.Graph.Tree(from, closed)
	}
	return r.trees[closed]
}

// search returns up to count paths that avoid the given links.
func (r *Router) search(from, to string, count int, without ...[]int) (paths []Path) {
	a, knownA := r.index[from]
	b, knownB := r.index[to]
	if !knownA || !knownB {
		return nil
	}
	var found []graph.Path
	for _, closed := range r.regions(from, to) {
		closed = closed.With(slices.Concat(without...)...)
		t := r.tree(a, closed)
		if t.Reaches(b) {
			found = append(found, r.Graph.Cheapest(t.Path(b), count, closed)...)
		}
	}
	slices.SortFunc(found, graph.Compare)
	for _, p := range slices.CompactFunc(found, func(a, b graph.Path) bool { return graph.Compare(a, b) == 0 }) {
		if path, ok := r.Path(p); ok && len(paths) < count {
			paths = append(paths, path)
		}
	}
	return paths
}

// Path names and labels a path of the graph, and reports whether a frame can
// carry it.
func (r *Router) Path(p graph.Path) (path Path, ok bool) {
	path = r.Unlabelled(p)
	var err error
	path.Label, err = label.Of(path.Hops)
	return path, err == nil && path.Format(label.Key) != label.TooLong
}

// Unlabelled is Path without the label, for a caller that already has it.
func (r *Router) Unlabelled(p graph.Path) Path {
	path := Path{Cost: p.Cost}
	for i, n := range p.Nodes {
		path.Nodes = append(path.Nodes, r.Nodes[n].Name)
		if i == len(p.Edges) {
			break
		}
		path.Links = append(path.Links, r.Links[p.Edges[i]])
		if i > 0 {
			path.Hops = append(path.Hops, r.Hop(n, p.Edges[i]))
		}
	}
	return path
}

// Hop returns the hop that leaves a node of the graph by an edge.
func (r *Router) Hop(node, edge int) label.Hop {
	near, _ := r.Links[edge].From(r.Nodes[node].Name)
	return label.Hop{Key: r.Nodes[node].Key, Port: near.Port}
}

func (r *Router) edgesAt(ends []End) (edges []int) {
	for _, end := range ends {
		if edge, ok := r.edges[end]; ok {
			edges = append(edges, edge)
		}
	}
	return edges
}

// Avoiding returns the paths between two boxes that use neither a drained link nor one
// of the given links. It ignores the map's moves.
func (r *Router) Avoiding(from, to string, links []End) []Path {
	return r.search(from, to, r.Paths, r.lastResort, r.edgesAt(links))
}

// Between returns the paths in use from one box to another.
func (r *Router) Between(from, to string) []Path { return r.between(from, to, r.Paths, nil) }

// between finds paths around failed links. If there is no other path it uses congested
// links, and as a last resort drained or damped ones.
func (r *Router) between(from, to string, count int, failed []int) (paths []Path) {
	i := slices.IndexFunc(r.Moves, func(m Move) bool { return m.From == from && m.To == to })
	if i >= 0 {
		paths = r.search(from, to, count, failed, r.lastResort, r.edgesAt(r.Moves[i].Avoid))
	}
	if paths == nil {
		paths = r.search(from, to, count, failed, r.lastResort)
	}
	if paths == nil && r.lastResort != nil {
		paths = r.search(from, to, count, failed)
	}
	return paths
}

// Along returns the path through the nodes of a pin, or why it cannot be used.
func (r *Router) Along(nodes []string) (Path, error) {
	var p graph.Path
	for i, name := range nodes {
		n, known := r.index[name]
		switch end := i == 0 || i == len(nodes)-1; {
		case !known:
			return Path{}, fmt.Errorf("the fabric has no node %q", name)
		case end && !r.Nodes[n].Box:
			return Path{}, fmt.Errorf("%s is a relay, and a path starts and ends at a box", name)
		case !end && r.Nodes[n].Box:
			return Path{}, fmt.Errorf("%s is a box, and only relays pass frames on", name)
		}
		p.Nodes = append(p.Nodes, n)
		if i == 0 {
			continue
		}
		edges := slices.DeleteFunc(r.Graph.Edges(n), func(e int) bool {
			return !r.Links[e].Joins(nodes[i-1], name) || slices.Contains(r.Damped, r.Links[e])
		})
		if len(edges) == 0 {
			return Path{}, fmt.Errorf("%s and %s are not adjacent: no working link joins them", nodes[i-1], name)
		}
		edge := slices.MinFunc(edges, func(a, b int) int { return cmp.Compare(r.Links[a].Cost, r.Links[b].Cost) })
		p.Edges, p.Cost = append(p.Edges, edge), p.Cost+r.Links[edge].Cost
	}
	if len(p.Edges) == 0 {
		return Path{}, fmt.Errorf("a path has two boxes, and this has %d", len(nodes))
	}
	inside := func(outside graph.Closed) bool { return !slices.ContainsFunc(p.Edges, outside.Has) }
	if !slices.ContainsFunc(r.regions(nodes[0], nodes[len(nodes)-1]), inside) {
		return Path{}, fmt.Errorf("no slice holds the whole path from %s to %s", nodes[0], nodes[len(nodes)-1])
	}
	path, ok := r.Path(p)
	if !ok {
		return Path{}, fmt.Errorf("its %d relays fit neither a label of %d bits nor a stack of %d", len(path.Hops), label.MaxBits, label.MaxEntries)
	}
	return path, nil
}

// Pinned is Along for a pin that is in force. It fails if the path has a drained link.
func (r *Router) Pinned(pin Rule) (Path, error) {
	path, err := r.Along(pin.Nodes)
	for _, rule := range r.Rules {
		if slices.ContainsFunc(path.Links, rule.Drains) {
			return Path{}, fmt.Errorf("%s is drained", rule.Subject())
		}
	}
	return path, err
}

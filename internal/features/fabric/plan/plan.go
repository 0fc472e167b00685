// Package plan works out a fabric's keys, labels and paths from a file of
// links, with no daemon.
package plan

import (
	"fmt"
	"slices"

	"github.com/asnfwd/asnfwd/internal/features/fabric/api"
	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
	"github.com/asnfwd/asnfwd/internal/features/fabric/topology"
)

// listed is how many paths a report gives in full. The others are counted, and are
// named only if they need a stack, are too long or do not exist.
const listed = 10_000

// Options narrow a plan.
type Options struct {
	// From and To are both set, or neither.
	From, To string
	// Paths is how many to find between From and To.
	Paths int
	// Without lists what to leave out: single nodes, and pairs of nodes for the links
	// between them.
	Without [][]string
}

// Report is a plan.
//
//reference:json fabric plan
type Report struct {
	Nodes       int                 `json:"nodes"`       // the number of nodes
	Links       int                 `json:"links"`       // the number of links
	Keys        map[string]uint32   `json:"keys"`        // each relay's key, by name
	Pairs       int                 `json:"pairs"`       // the number of ordered pairs of boxes
	Paths       []api.Path          `json:"paths"`       // the first 10,000 paths
	Unlisted    int                 `json:"unlisted"`    // the number of further paths
	LabelBits   int                 `json:"label_bits"`  // the size of the largest label
	Stacks      map[string][]string `json:"stacks"`      // by source, the destinations whose path needs a stack
	TooLong     map[string][]string `json:"too_long"`    // by source, the destinations whose path fits no format
	Unreachable map[string][]string `json:"unreachable"` // by source, the destinations that have no path
}

// Make plans the paths between two nodes, or else between all boxes. If fewer than two
// nodes are boxes, it treats every node as a box.
func Make(m topology.Map, o Options) (*Report, error) {
	ends := m.Boxes()
	r := &Report{
		Nodes: len(m.Nodes), Links: len(m.Links), Keys: map[string]uint32{}, Paths: []api.Path{},
		Stacks: map[string][]string{}, TooLong: map[string][]string{}, Unreachable: map[string][]string{},
	}
	var all []string
	for _, n := range m.Nodes {
		all = append(all, n.Name)
		if !n.Box {
			r.Keys[n.Name] = n.Key
		}
	}
	if len(ends) < 2 {
		ends = all
	}
	if err := checkOptions(m, o); err != nil {
		return nil, err
	}
	for _, nodes := range o.Without {
		m.Links = slices.DeleteFunc(slices.Clone(m.Links), topology.Rule{Kind: topology.Drain, Nodes: nodes}.Drains)
		ends = slices.DeleteFunc(ends, func(name string) bool { return slices.Equal(nodes, []string{name}) })
	}
	router := topology.NewRouter(m)
	if o.From != "" {
		return r, r.addPair(router, slices.Index(all, o.From), slices.Index(all, o.To), o.Paths)
	}
	var numbers []int
	for _, name := range ends {
		n, _ := slices.BinarySearch(all, name)
		numbers = append(numbers, n)
	}
	for _, from := range numbers {
		r.addTree(router, from, numbers)
	}
	return r, nil
}

func checkOptions(m topology.Map, o Options) error {
	for _, name := range append(slices.Concat(o.Without...), o.From, o.To) {
		if _, known := m.Node(name); !known && name != "" {
			return fmt.Errorf("the file has no node %q", name)
		}
	}
	for _, nodes := range o.Without {
		if !slices.ContainsFunc(m.Links, topology.Rule{Kind: topology.Drain, Nodes: nodes}.Drains) {
			return fmt.Errorf("no link joins %s and %s; to leave out both nodes, give --without for each", nodes[0], nodes[len(nodes)-1])
		}
	}
	if o.From != "" && o.From == o.To {
		return fmt.Errorf("%s is both ends of the path; name two nodes", o.From)
	}
	return nil
}

func (r *Report) addPair(router *topology.Router, from, to, count int) error {
	source, destination := router.Nodes[from].Name, router.Nodes[to].Name
	tree := router.Graph.Tree(from, "")
	if !tree.Reaches(to) {
		return fmt.Errorf("there is no path from %s to %s", source, destination)
	}
	r.Pairs = 1
	for _, p := range router.Graph.Cheapest(tree.Path(to), count, "") {
		path, _ := router.Path(p)
		r.Paths = append(r.Paths, path.Describe(label.Key))
		r.classify(source, destination, len(path.Hops), path.Label)
	}
	return nil
}

// addTree extends each node's label from its parent's, so a path costs one step
// however long it is.
func (r *Report) addTree(router *topology.Router, from int, ends []int) {
	tree := router.Graph.Tree(from, "")
	labels, relays := make([]label.Label, len(router.Nodes)), make([]int, len(router.Nodes))
	for _, s := range tree.Steps {
		if s.From != from {
			labels[s.To], _ = labels[s.From].Then(router.Hop(s.From, s.Edge)) // The keys are distinct primes.
			relays[s.To] = relays[s.From] + 1
		}
	}
	source := router.Nodes[from].Name
	for _, to := range ends {
		if to == from {
			continue
		}
		r.Pairs++
		destination := router.Nodes[to].Name
		if !tree.Reaches(to) {
			r.Unreachable[source] = append(r.Unreachable[source], destination)
			continue
		}
		r.classify(source, destination, relays[to], labels[to])
		if len(r.Paths) == listed {
			r.Unlisted++
			continue
		}
		path := router.Unlabelled(tree.Path(to))
		path.Label = labels[to]
		r.Paths = append(r.Paths, path.Describe(label.Key))
	}
}

func (r *Report) classify(from, to string, relays int, l label.Label) {
	r.LabelBits = max(r.LabelBits, l.Bits())
	var list map[string][]string
	switch label.Key.For(relays, l) {
	case label.Stack:
		list = r.Stacks
	case label.TooLong:
		list = r.TooLong
	default:
		return
	}
	n := len(list[from])
	if n == 0 || list[from][n-1] != to {
		list[from] = append(list[from], to)
	}
}

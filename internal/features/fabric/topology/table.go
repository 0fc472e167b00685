package topology

import (
	"cmp"
	"slices"
)

// Table is one box's routes to the others, by name.
type Table map[string]Route

// Route holds the paths to one box. It has none if the box cannot be reached.
type Route struct {
	Paths []Path
	// Detours are precomputed backup paths, the cheapest first: one around each link and
	// relay of the first path, where one exists.
	Detours []Path
	// Pins are in the order of matching: the most specific first.
	Pins []PinnedPath
}

// PinnedPath is a pin that is not suspended.
type PinnedPath struct {
	Rule
	Path Path
}

// Table returns the routes of a box.
func (r *Router) Table(from string) Table {
	t := Table{}
	for _, to := range r.Boxes() {
		if to != from {
			t[to] = r.Route(from, to)
		}
	}
	return t
}

// Route returns the paths, detours and pins from one box to another.
func (r *Router) Route(from, to string) Route {
	route := Route{Paths: r.Between(from, to)}
	route.Detours = r.detours(from, to, route.Paths)
	for _, rule := range r.Rules {
		if rule.Joins(from, to) {
			if path, err := r.Pinned(rule); err == nil {
				route.Pins = append(route.Pins, PinnedPath{rule, path})
			}
		}
	}
	slices.SortStableFunc(route.Pins, func(a, b PinnedPath) int {
		return cmp.Or(cmp.Compare(b.Destination.Bits(), a.Destination.Bits()), cmp.Compare(b.Source.Bits(), a.Source.Bits()))
	})
	return route
}

// detours only needs to protect the first path. If a failure spares that path, the box
// still has a path.
func (r *Router) detours(from, to string, paths []Path) (detours []Path) {
	if len(paths) == 0 {
		return nil
	}
	around := func(failed []int) {
		for _, p := range r.between(from, to, 1, failed) {
			if !slices.ContainsFunc(detours, func(d Path) bool { return slices.Equal(d.Links, p.Links) }) {
				detours = append(detours, p)
			}
		}
	}
	for i, entry := range paths[0].Entries() {
		around([]int{r.edges[entry]})
		if i > 0 {
			around(r.Graph.Edges(r.index[entry.Node]))
		}
	}
	slices.SortStableFunc(detours, func(a, b Path) int { return cmp.Compare(a.Cost, b.Cost) })
	return detours
}

// Surviving is fast reroute. It returns the paths that use only the given links, with
// a detour wherever every path is broken, and reports whether any path broke. It does
// no search, so it is quick on any map.
func (t Table) Surviving(links []Link) (left Table, broke bool) {
	works := make(map[[2]End]bool, len(links))
	for _, l := range links {
		works[[2]End{l.A, l.B}] = true
	}
	broken := func(p Path) bool {
		return slices.ContainsFunc(p.Links, func(l Link) bool { return !works[[2]End{l.A, l.B}] })
	}
	left = make(Table, len(t))
	for to, was := range t {
		now := Route{
			Paths:   slices.DeleteFunc(slices.Clone(was.Paths), broken),
			Detours: was.Detours,
			Pins:    slices.DeleteFunc(slices.Clone(was.Pins), func(p PinnedPath) bool { return broken(p.Path) }),
		}
		broke = broke || len(now.Paths) < len(was.Paths) || len(now.Pins) < len(was.Pins)
		if len(now.Paths) == 0 {
			i := slices.IndexFunc(was.Detours, func(p Path) bool { return !broken(p) })
			if i >= 0 {
				now.Paths = was.Detours[i : i+1]
			}
		}
		left[to] = now
	}
	return left, broke
}

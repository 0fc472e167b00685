package topology

import (
	"slices"
	"time"
)

// Merge returns the map that a box uses, from its controllers' in order of
// address, or from its previous one if it has no others. It takes the first, with
// every rule that any of them has, and reports whether their rules differ.
func Merge(maps []Map, previous Map, now time.Time) (merged Map, disagree bool) {
	if len(maps) == 0 {
		maps = []Map{previous}
	}
	merged = maps[0]
	merged.Nodes, merged.Rules = slices.Clone(merged.Nodes), nil
	for i, n := range merged.Nodes {
		if n.Unheard {
			was, _ := previous.Node(n.Name)
			merged.Nodes[i].Prefixes, merged.Nodes[i].Exits = was.Prefixes, was.Exits
		}
	}
	same := func(a, b Rule) bool { return a.String() == b.String() }
	for _, m := range maps {
		disagree = disagree || !slices.EqualFunc(m.Rules, maps[0].Rules, same)
		for _, r := range m.Rules {
			// The controller times its rules; an end is kept here for when it has gone.
			if !r.Over(now) && !slices.ContainsFunc(merged.Rules, func(o Rule) bool { return o.Subject() == r.Subject() }) {
				merged.Rules = append(merged.Rules, r)
			}
		}
	}
	return merged, disagree
}

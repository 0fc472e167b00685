package topology

import (
	"slices"
	"time"
)

// Merge returns the map that a box uses. maps are its controllers' maps, in order of
// address. The result is the first map, with the rules of all of them. Without any map
// it is the previous one. disagree reports whether the controllers' rules differ.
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
			// Controllers expire their rules. The box does too, in case they have gone.
			if !r.Over(now) && !slices.ContainsFunc(merged.Rules, func(o Rule) bool { return o.Subject() == r.Subject() }) {
				merged.Rules = append(merged.Rules, r)
			}
		}
	}
	return merged, disagree
}

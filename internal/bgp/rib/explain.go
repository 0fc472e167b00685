package rib

import "slices"

// LostOn names the rule that ranks out one of the paths that Ranked has just
// returned. It is empty for the best path.
func (t *Table) LostOn(ranked []Path, i int) string {
	p := &ranked[i]
	switch {
	case p.filtered:
		return "rpki"
	case p.Fate == Unusable && p.fate(false) != Unusable:
		return "interior"
	case p.Fate == Unusable:
		return "next_hop"
	case i == 0:
		return ""
	case equalBeforeMED(&ranked[0], p) && slices.ContainsFunc(ranked[:i], func(q Path) bool { return q.beatsOnMED(p) }):
		return "med"
	}
	_, rule := t.decide(&ranked[0], p)
	return rule
}

package kernel

import (
	"net/netip"
	"slices"
)

// Discards tells which addresses the interior routes discard.
type Discards struct {
	// routes says of every interior prefix whether it is a discard. lengths holds their
	// prefix lengths, the longest first.
	routes  map[netip.Prefix]bool
	lengths []int
	// Whole is set if the kernel has no other routes.
	Whole bool
}

// NewDiscards returns nil if the survey found no discard route.
func NewDiscards(survey Survey) *Discards {
	if len(survey.Discards) == 0 {
		return nil
	}
	d := &Discards{routes: make(map[netip.Prefix]bool, len(survey.Prefixes)), Whole: survey.Whole}
	for _, prefix := range survey.Prefixes {
		d.routes[prefix] = survey.Discards[prefix]
		if !slices.Contains(d.lengths, prefix.Bits()) {
			d.lengths = append(d.lengths, prefix.Bits())
		}
	}
	slices.SortFunc(d.lengths, func(a, b int) int { return b - a })
	return d
}

// Hold reports whether the longest interior route to an address is a discard.
func (d *Discards) Hold(a netip.Addr) bool {
	for _, bits := range d.lengths {
		if discard, found := d.routes[netip.PrefixFrom(a, bits).Masked()]; found {
			return discard
		}
	}
	return false
}

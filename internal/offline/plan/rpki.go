package plan

import (
	"fmt"
	"net/netip"
	"os"

	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/roa"
)

// Validation is what origin validation would do. It counts Internet routes, of
// which a prefix may have several.
type Validation struct {
	ROAs     int `json:"roas"`
	Valid    int `json:"valid"`
	NotFound int `json:"not_found"`
	Invalid  int `json:"invalid"`
	// Rejected are the first few of the invalid routes.
	Rejected []Rejected `json:"rejected"`
	// Of the prefixes whose best route is invalid, Replaced have another, Covered
	// follow a shorter prefix, and Unreachable are left with neither.
	Replaced    Examples `json:"replaced"`
	Covered     Examples `json:"covered"`
	Unreachable Examples `json:"unreachable"`
}

// Rejected is an invalid route.
type Rejected struct {
	Prefix netip.Prefix `json:"prefix"`
	// Origin is 0 for a path that ends in an AS_SET.
	Origin uint32     `json:"origin"`
	Exit   netip.Addr `json:"exit"`
}

// ReadROAs reads a validator's export.
func ReadROAs(name string) (*roa.Table, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, pathError(err)
	}
	defer f.Close()
	roas, err := roa.ReadExport(f)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return roas, nil
}

// validate ranks the invalid routes out of a table, as a route server does.
func validate(routes *rib.Table, roas *roa.Table) *Validation {
	v := &Validation{ROAs: roas.Len(), Rejected: []Rejected{}, Replaced: noExamples(), Covered: noExamples(), Unreachable: noExamples()}
	affected := map[uint32]bool{}
	for at, prefix := range routes.Index().All() {
		for i, path := range routes.Ranked(at) {
			if path.Is(rib.Own) {
				continue
			}
			switch roas.Validate(prefix, path.OriginAS()) {
			case roa.Valid:
				v.Valid++
			case roa.NotFound:
				v.NotFound++
			case roa.Invalid:
				v.Invalid++
				if v.Invalid <= listed {
					v.Rejected = append(v.Rejected, Rejected{prefix, path.OriginAS(), path.NextHop()})
				}
				affected[at] = affected[at] || i == 0
			}
		}
	}
	for routes.SetFilter(roas.Rejects); routes.Busy(); {
		routes.Work()
	}
	// outermost is the last usable prefix that lies in no other.
	var outermost netip.Prefix
	for at, prefix := range routes.Index().All() {
		best, _ := routes.Best(at)
		usable, covered := best.Fate != rib.Unusable, outermost.Overlaps(prefix)
		if usable && !covered {
			outermost = prefix
		}
		switch {
		case !affected[at]:
		case usable:
			v.Replaced.add(prefix)
		case covered:
			v.Covered.add(prefix)
		default:
			v.Unreachable.add(prefix)
		}
	}
	return v
}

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
	ROAs        int        `json:"roas"`        // the number of ROAs
	Valid       int        `json:"valid"`       // the number of valid Internet routes
	NotFound    int        `json:"not_found"`   // the number that no ROA covers
	Invalid     int        `json:"invalid"`     // the number of invalid routes
	Rejected    []Rejected `json:"rejected"`    // the first ten invalid routes
	Replaced    Examples   `json:"replaced"`    // the prefixes whose best route is invalid, and that have another
	Covered     Examples   `json:"covered"`     // those that would follow a shorter prefix instead
	Unreachable Examples   `json:"unreachable"` // those that would have no route left
}

// Rejected is an invalid route.
type Rejected struct {
	Prefix netip.Prefix `json:"prefix"` // the route's prefix
	Origin uint32       `json:"origin"` // its origin AS, or 0 if its path ends in an AS_SET
	Exit   netip.Addr   `json:"exit"`   // its next hop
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

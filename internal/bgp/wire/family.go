package wire

import (
	"iter"
	"net/netip"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// Family is an address family's unicast routes.
type Family uint8

// The families, and how many there are.
const (
	IPv4 Family = iota
	IPv6
	NumFamilies = 2
)

// FamilyOf returns the family of a valid address.
func FamilyOf(a netip.Addr) Family {
	if a.Is4() {
		return IPv4
	}
	return IPv6
}

// FamilyByCode returns the family that an AFI and a SAFI name, if we know it.
func FamilyByCode(afi uint16, safi uint8) (Family, bool) {
	return Family(afi - gobgp.AFI_IP), (afi == gobgp.AFI_IP || afi == gobgp.AFI_IP6) && safi == gobgp.SAFI_UNICAST
}

func (f Family) afi() uint16 { return gobgp.AFI_IP + uint16(f) }

func (f Family) code() gobgp.RouteFamily {
	return gobgp.AfiSafiToRouteFamily(f.afi(), gobgp.SAFI_UNICAST)
}

// Size returns the number of bytes in an address.
func (f Family) Size() int { return [...]int{4, 16}[f] }

func (f Family) String() string { return [...]string{"IPv4", "IPv6"}[f] }

// Only returns the set that holds this family alone.
func (f Family) Only() Families { return 1 << f }

// Families is a set of families.
type Families uint8

// AllFamilies holds both.
const AllFamilies Families = 1<<NumFamilies - 1

// Has reports whether a family is in the set.
func (s Families) Has(f Family) bool { return s&f.Only() != 0 }

// All yields the families in the set.
func (s Families) All() iter.Seq[Family] {
	return func(yield func(Family) bool) {
		for f := range Family(NumFamilies) {
			if s.Has(f) && !yield(f) {
				return
			}
		}
	}
}

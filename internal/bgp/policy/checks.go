package policy

import (
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// The reasons for which Checks refuse a route.
const (
	RejectBogon     = "bogon"
	RejectMaxLength = "max_length"
	RejectDeny      = "deny"
)

// Checks are import filters, for a feed that no router has filtered first. The zero
// value refuses nothing.
type Checks struct {
	// Bogons refuses special-purpose prefixes and AS numbers.
	Bogons bool
	// MaxLength is the longest prefix length accepted in each family, or 0 for any.
	MaxLength [wire.NumFamilies]int
	// Deny refuses what is at or inside these. It must come from Outermost.
	Deny []netip.Prefix
}

// Outermost sorts prefixes, and leaves out those inside another.
func Outermost(prefixes []netip.Prefix) (outer []netip.Prefix) {
	for _, p := range slices.SortedFunc(slices.Values(prefixes), netip.Prefix.Compare) {
		if len(outer) == 0 || !Within(p, outer[len(outer)-1]) {
			outer = append(outer, p)
		}
	}
	return outer
}

// withinAny reports whether p is at or inside one of the prefixes, which must come
// from Outermost.
func withinAny(p netip.Prefix, outer []netip.Prefix) bool {
	at, found := slices.BinarySearchFunc(outer, p, netip.Prefix.Compare)
	return found || at > 0 && Within(p, outer[at-1])
}

// bogons are the blocks of IANA's special-purpose registries (RFC 6890) that are
// not globally reachable, multicast, and all of IPv6 outside 2000::/3.
var bogons = func() (prefixes []netip.Prefix) {
	for _, text := range []string{
		"0.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "127.0.0.0/8", "169.254.0.0/16", "172.16.0.0/12", "192.0.0.0/24", "192.0.2.0/24",
		"192.88.99.0/24", "192.168.0.0/16", "198.18.0.0/15", "198.51.100.0/24", "203.0.113.0/24", "224.0.0.0/3",
		"::/3", "2001:2::/48", "2001:10::/28", "2001:db8::/32", "2002::/16", "3ffe::/16", "3fff::/20", "4000::/2", "8000::/1",
	} {
		prefixes = append(prefixes, netip.MustParsePrefix(text))
	}
	return Outermost(prefixes)
}()

// hasBogonAS looks for AS_TRANS and for reserved, documentation and private AS numbers
// (RFC 5398, 6793, 6996 and 7300). It ignores our confederation and the neighboring
// AS, whose number may well be private.
func hasBogonAS(path wire.ASPath) bool {
	path = path.WithoutConfed()
	_, next, _ := path.Summary()
	for asn := range path.Numbers() {
		if asn == next {
			continue
		}
		next = 0
		if asn == 23456 || 64496 <= asn && asn <= 131071 || asn >= 4200000000 {
			return true
		}
	}
	return false
}

// refuse returns the reason to refuse a route, or "". Our own and our customers'
// routes may be long prefixes and may be bogons.
func (c *Checks) refuse(prefix netip.Prefix, class rib.Class, in *Imported) (reason string) {
	switch longest := c.MaxLength[wire.FamilyOf(prefix.Addr())]; {
	case len(c.Deny) > 0 && withinAny(prefix, c.Deny):
		return RejectDeny
	case class&rib.Own != 0:
	case c.Bogons && (in.bogonAS || withinAny(prefix, bogons)):
		return RejectBogon
	case longest != 0 && prefix.Bits() > longest:
		return RejectMaxLength
	}
	return ""
}

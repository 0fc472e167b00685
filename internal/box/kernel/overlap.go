package kernel

import (
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Overlapping returns the machine's addresses, and its routes not from BGP, that
// overlap a locator range. The routes that lead to the locators do not count:
// one for the whole range, and a default or its two halves.
func Overlapping(locators netip.Prefix) (used []netip.Prefix, err error) {
	anyTable := &netlink.Route{Table: unix.RT_TABLE_UNSPEC}
	err = netlink.RouteListFilteredIter(int(familyOf(locators.Addr())), anyTable, netlink.RT_FILTER_TABLE, func(r netlink.Route) bool {
		own := r.Table == unix.RT_TABLE_LOCAL && r.Type == unix.RTN_LOCAL
		// BIRD has one number for all its routes, locators and the Internet's too.
		if r.Dst == nil || r.Table != unix.RT_TABLE_MAIN && !own || r.Protocol == unix.RTPROT_BGP || r.Protocol == unix.RTPROT_BIRD {
			return true
		}
		if p, _ := netip.ParsePrefix(r.Dst.String()); p.Overlaps(locators) && p != locators && p.Bits() > 1 {
			used = append(used, p)
		}
		return true
	})
	return used, err
}

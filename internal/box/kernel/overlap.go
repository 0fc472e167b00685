package kernel

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// Overlapping returns the machine's addresses, and its routes not from BGP, that
// overlap a locator range. The routes that lead to the locators do not count:
// one for the whole range, and a default or its two halves.
func Overlapping(locators netip.Prefix) (used []netip.Prefix, err error) {
	request := [unix.SizeofRtMsg]byte{byte(familyOf(locators.Addr()))}
	err = linux.Dump(unix.RTM_GETROUTE, request[:], func(m []byte) {
		own := m[rtmTable] == unix.RT_TABLE_LOCAL && m[rtmType] == unix.RTN_LOCAL
		// BIRD uses one protocol number for all its routes, including locators and BGP
		// routes.
		exterior := m[rtmProtocol] == unix.RTPROT_BGP || m[rtmProtocol] == unix.RTPROT_BIRD
		if m[rtmTable] != unix.RT_TABLE_MAIN && !own || exterior || m[0] != request[0] || isCached(m) {
			return
		}
		p := Destination(m)
		if p.Overlaps(locators) && p != locators && p.Bits() > 1 {
			used = append(used, p)
		}
	})
	return used, err
}

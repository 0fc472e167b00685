package bgp

import (
	"net/netip"
	"strings"
)

// A route server tells its boxes what plain attributes cannot by marks: large
// communities ASN:kind:value. They are taken off every route that does not
// come over a Link, so that no feed can forge one.
const (
	// markNative is on a customer's route, which stays plain despite its AS path.
	markNative = 0x41534e01
	// markStandsFor is on an origin locator; its value is an exit that uses it
	// as its exit locator.
	markStandsFor = 0x41534e02

	largeSize = 12
)

func mark(asn, kind, value uint32) string { return words(asn, kind, value) }

func markKind(community string) uint32 { return be32(community[4:]) }

func isMark(community string) bool {
	return markKind(community) == markNative || markKind(community) == markStandsFor
}

func filterLarge(large string, keep func(community string) bool) string {
	var kept strings.Builder
	for s := large; s != ""; s = s[largeSize:] {
		if keep(s) {
			kept.WriteString(s[:largeSize])
		}
	}
	if kept.Len() == len(large) {
		return large
	}
	return kept.String()
}

func onlyMarks(large string) string { return filterLarge(large, isMark) }

func withoutMarks(large string) string {
	return filterLarge(large, func(c string) bool { return !isMark(c) })
}

// readMarks returns what the marks among large communities say.
func readMarks(large string) (native bool, standsFor []netip.Addr) {
	for s := large; s != ""; s = s[largeSize:] {
		switch markKind(s) {
		case markNative:
			native = true
		case markStandsFor:
			standsFor = append(standsFor, ip4(be32(s[8:])).addr())
		}
	}
	return native, standsFor
}

package listing

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// values parses the fields of a route, and keeps the first error.
type values struct{ err error }

func (v *values) failf(format string, args ...any) {
	if v.err == nil {
		v.err = fmt.Errorf(format, args...)
	}
}

// number also takes "100.0", which is how data tools write a column that has gaps.
func (v *values) number(s string, bits int) uint32 {
	n, err := strconv.ParseUint(strings.TrimSuffix(s, ".0"), 10, bits)
	if err != nil {
		v.failf("%.40q is not a %d-bit number", s, bits)
	}
	return uint32(n)
}

// asn also takes asdot (RFC 5396).
func (v *values) asn(s string) uint32 {
	if high, low, dotted := strings.Cut(s, "."); dotted {
		return v.number(high, 16)<<16 | v.number(low, 16)
	}
	return v.number(s, 32)
}

func (v *values) address(what, s string) netip.Addr {
	a, err := netip.ParseAddr(s)
	if err != nil {
		v.failf("%s %.60q is not an address", what, s)
	}
	return a.Unmap().WithZone("")
}

func (v *values) prefix(s string) netip.Prefix {
	p, err := netip.ParsePrefix(s)
	if err != nil {
		v.failf("%.60q is not a prefix", s)
	}
	return p.Masked()
}

var origins = [...]string{"IGP", "EGP", "INCOMPLETE"}

func originOf(s string) int {
	return slices.IndexFunc(origins[:], func(name string) bool { return strings.EqualFold(name, s) })
}

func (v *values) origin(s string) uint8 {
	origin := originOf(s)
	if origin < 0 {
		v.failf("origin %.40q is not IGP, EGP or INCOMPLETE", s)
	}
	return uint8(origin)
}

// firstAS returns the AS that an external path starts with, or 0.
func firstAS(path string) uint32 {
	var v values
	first, _, _ := strings.Cut(path, " ")
	if first == "" || !isDigit(first[0]) {
		return 0
	}
	return v.asn(first)
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

// metrics sets LOCAL_PREF and MED, each unless its column shows that it is absent.
func (v *values) metrics(e *Entry, localPref, med string) {
	absent := func(s string) bool { return s == "" || s == "-" || s == "None" || s == "n/a" }
	if !absent(localPref) {
		e.LocalPref = v.number(localPref, 32)
	}
	if !absent(med) {
		e.MED, e.HasMED = v.number(med, 32), true
	}
}

package fib

import (
	"encoding/binary"
	"fmt"
	"net/netip"
)

// asTrans stands in for a 4-byte AS number in a 2-byte path (RFC 6793), so it
// names no single origin.
const asTrans = 23456

// Range is the prefix that locators are taken from. Its lower half holds
// origin locators and its upper half exit locators.
type Range struct {
	prefix netip.Prefix
}

// DefaultRange returns 11.0.0.0/8.
func DefaultRange() Range {
	return Range{netip.PrefixFrom(netip.AddrFrom4([4]byte{11}), 8)}
}

// NewRange checks that p can hold locators.
func NewRange(p netip.Prefix) (Range, error) {
	switch {
	case !p.IsValid() || !p.Addr().Is4():
		return Range{}, fmt.Errorf("%s is not an IPv4 prefix", p)
	case p.Bits() < 4 || p.Bits() > 12:
		return Range{}, fmt.Errorf("%s is a /%d; use a length from /4 to /12", p, p.Bits())
	case p != p.Masked():
		return Range{}, fmt.Errorf("%s has host bits set; use %s", p, p.Masked())
	}
	for _, s := range []string{"0.0.0.0/8", "127.0.0.0/8", "224.0.0.0/4"} {
		if p.Overlaps(netip.MustParsePrefix(s)) {
			return Range{}, fmt.Errorf("%s overlaps %s, which routers do not forward as unicast; choose another range", p, s)
		}
	}
	return Range{p}, nil
}

// Prefix returns the whole range.
func (r Range) Prefix() netip.Prefix { return r.prefix }

// String returns the range in CIDR notation.
func (r Range) String() string { return r.prefix.String() }

// Contains reports whether a is inside the range.
func (r Range) Contains(a netip.Addr) bool { return r.prefix.Contains(a) }

// Covers reports whether p is the range or a part of it.
func (r Range) Covers(p netip.Prefix) bool {
	return p.Bits() >= r.prefix.Bits() && r.Contains(p.Addr())
}

// IsLocator reports whether p is a /32 inside the range.
func (r Range) IsLocator(p netip.Prefix) bool { return p.Bits() == 32 && r.Contains(p.Addr()) }

// Origin returns the origin locator of an AS. AS 0, AS 23456 and numbers past
// the lower half have none.
func (r Range) Origin(asn uint32) (netip.Addr, bool) {
	if asn == 0 || asn == asTrans || asn >= r.half() {
		return netip.Addr{}, false
	}
	return toAddr(r.first() + asn), true
}

// ASN returns the AS whose origin locator a is.
func (r Range) ASN(a netip.Addr) (uint32, bool) {
	if !r.Contains(a) {
		return 0, false
	}
	asn := fromAddr(a) - r.first()
	if _, ok := r.Origin(asn); !ok {
		return 0, false
	}
	return asn, true
}

// Exit returns the locator that an exit has unless it collides with another.
func (r Range) Exit(exit netip.Addr) netip.Addr {
	return toAddr(r.first() + r.half() + fromAddr(exit)&(r.half()-1))
}

// IsExit reports whether a is in the upper half of the range.
func (r Range) IsExit(a netip.Addr) bool {
	return r.Contains(a) && fromAddr(a)-r.first() >= r.half()
}

// nextExit returns the exit locator after a, wrapping within the upper half.
func (r Range) nextExit(a netip.Addr) netip.Addr { return r.Exit(toAddr(fromAddr(a) + 1)) }

func (r Range) first() uint32 { return fromAddr(r.prefix.Addr()) }
func (r Range) half() uint32  { return 1 << (31 - r.prefix.Bits()) }

func fromAddr(a netip.Addr) uint32 {
	b := a.As4()
	return binary.BigEndian.Uint32(b[:])
}

func toAddr(v uint32) netip.Addr {
	var b [4]byte
	binary.BigEndian.PutUint32(b[:], v)
	return netip.AddrFrom4(b)
}

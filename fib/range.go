package fib

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/netip"
)

// asTrans stands in for a 4-byte AS number in a 2-byte path (RFC 6793), so it
// names no single origin.
const asTrans = 23456

// Range is the prefix that locators are taken from. Its lower half holds
// origin locators and its upper half exit and set locators. Its address family
// is that of the Table it is given to.
type Range struct {
	prefix netip.Prefix
}

// DefaultRange returns 11.0.0.0/8.
func DefaultRange() Range {
	return Range{netip.PrefixFrom(netip.AddrFrom4([4]byte{11}), 8)}
}

// DefaultRange6 returns fd0b::/64.
func DefaultRange6() Range {
	return Range{netip.PrefixFrom(netip.AddrFrom16([16]byte{0xfd, 0x0b}), 64)}
}

// NewRange checks that p can hold IPv4 locators.
func NewRange(p netip.Prefix) (Range, error) {
	switch {
	case !p.IsValid() || !p.Addr().Is4():
		return Range{}, fmt.Errorf("%s is not an IPv4 prefix", p)
	case p.Bits() < 4 || p.Bits() > 12:
		return Range{}, fmt.Errorf("%s is a /%d; use a length from /4 to /12", p, p.Bits())
	}
	return newRange(p, "0.0.0.0/8", "127.0.0.0/8", "224.0.0.0/4")
}

// NewRange6 checks that p can hold IPv6 locators.
func NewRange6(p netip.Prefix) (Range, error) {
	switch {
	case !p.IsValid() || !p.Addr().Is6():
		return Range{}, fmt.Errorf("%s is not an IPv6 prefix", p)
	case p.Bits() != 64:
		return Range{}, fmt.Errorf("%s is a /%d; use a /64", p, p.Bits())
	}
	return newRange(p, "::/64", "fe80::/10", "ff00::/8")
}

func newRange(p netip.Prefix, unroutable ...string) (Range, error) {
	if p != p.Masked() {
		return Range{}, fmt.Errorf("%s has host bits set; use %s", p, p.Masked())
	}
	for _, s := range unroutable {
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

// Serves reports whether a is of the range's address family.
func (r Range) Serves(a netip.Addr) bool { return a.BitLen() == r.prefix.Addr().BitLen() }

// Covers reports whether p is the range or a part of it.
func (r Range) Covers(p netip.Prefix) bool {
	return p.Bits() >= r.prefix.Bits() && r.Contains(p.Addr())
}

// IsLocator reports whether p is a /32 or a /128 inside the range.
func (r Range) IsLocator(p netip.Prefix) bool { return p.IsSingleIP() && r.Contains(p.Addr()) }

// Origin returns the origin locator of an AS. AS 0, AS 23456 and numbers past
// the lower half have none.
func (r Range) Origin(asn uint32) (netip.Addr, bool) {
	if !r.hasOrigin(asn) {
		return netip.Addr{}, false
	}
	return r.at(uint64(asn)), true
}

func (r Range) hasOrigin(asn uint32) bool {
	return asn != 0 && asn != asTrans && uint64(asn) < r.half()
}

// ASN returns the AS whose origin locator a is.
func (r Range) ASN(a netip.Addr) (uint32, bool) {
	if !r.Contains(a) {
		return 0, false
	}
	n := r.offset(a)
	if n>>32 == 0 && r.hasOrigin(uint32(n)) {
		return uint32(n), true
	}
	return 0, false
}

// Exit returns an exit's default locator, which it has unless that collides with
// another exit's. In IPv4 it is the middle of the range plus the exit's low bits. IPv6
// exits often share their low bits, so there a hash of the address is used.
func (r Range) Exit(exit netip.Addr) netip.Addr {
	if r.prefix.Addr().Is4() {
		return r.upper(low(exit))
	}
	return r.hashed(exit)
}

// hashed returns the locator in the upper half that is numbered by the first eight
// bytes (big-endian) of the SHA-256 of the addresses, each in its 4 or 16 bytes.
func (r Range) hashed(exits ...netip.Addr) netip.Addr {
	var text []byte
	for _, e := range exits {
		text = append(text, e.AsSlice()...)
	}
	sum := sha256.Sum256(text)
	return r.upper(binary.BigEndian.Uint64(sum[:]))
}

// IsExit reports whether a is in the upper half of the range.
func (r Range) IsExit(a netip.Addr) bool { return r.Contains(a) && r.offset(a) >= r.half() }

// nextExit returns the exit locator after a, wrapping within the upper half.
func (r Range) nextExit(a netip.Addr) netip.Addr { return r.upper(low(a) + 1) }

func (r Range) upper(n uint64) netip.Addr  { return r.at(r.half() + n&(r.half()-1)) }
func (r Range) half() uint64               { return 1 << (r.prefix.Addr().BitLen() - 1 - r.prefix.Bits()) }
func (r Range) offset(a netip.Addr) uint64 { return low(a) - low(r.prefix.Addr()) }

// at returns the address at an offset from the start of the range.
func (r Range) at(offset uint64) netip.Addr {
	b := r.prefix.Addr().As16()
	binary.BigEndian.PutUint64(b[8:], binary.BigEndian.Uint64(b[8:])+offset)
	return netip.AddrFrom16(b).Unmap()
}

// low returns the last 64 bits of an address. An IPv4 address is first mapped to IPv6.
func low(a netip.Addr) uint64 {
	b := a.As16()
	return binary.BigEndian.Uint64(b[8:])
}

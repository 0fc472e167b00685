package kernel

import (
	"net/netip"

	"golang.org/x/sys/unix"
)

// family is unix.AF_INET or unix.AF_INET6.
type family uint8

const (
	inet  family = unix.AF_INET
	inet6 family = unix.AF_INET6
)

func familyOf(a netip.Addr) family {
	if a.Is6() {
		return inet6
	}
	return inet
}

// everything returns the prefix of a default route.
func (f family) everything() netip.Prefix {
	if f == inet6 {
		return netip.PrefixFrom(netip.IPv6Unspecified(), 0)
	}
	return netip.PrefixFrom(netip.IPv4Unspecified(), 0)
}

// ownErrors returns the protocol number of the family's ICMP, and the type and code of
// each error that the kernel sends about a packet in transit: no route, no neighbor, too
// big and time exceeded.
func (f family) ownErrors() (protocol int, messages []uint16) {
	if f == inet6 {
		return unix.IPPROTO_ICMPV6, []uint16{0x0100, 0x0103, 0x0200, 0x0300}
	}
	return unix.IPPROTO_ICMP, []uint16{0x0300, 0x0301, 0x0304, 0x0b00}
}

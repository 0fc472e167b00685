// Package kernel reads and changes the network state of Linux: links, routes,
// rules and neighbors. It uses netlink alone, so /proc/sys may be read-only.
package kernel

import (
	"encoding/binary"
	"net"
	"net/netip"
)

var native = binary.NativeEndian

// number returns the first 32 bits of an address.
func number(a netip.Addr) uint32 { return binary.BigEndian.Uint32(a.AsSlice()) }

func address(b []byte) netip.Addr {
	a, _ := netip.AddrFromSlice(b)
	return a.Unmap()
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

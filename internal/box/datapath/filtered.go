package datapath

import (
	"net"
	"net/netip"

	"github.com/asnfwd/asnfwd/translate"
)

// This file has what a stateful filter needs of the datapath.

// Running reports whether some process runs a box in this network namespace.
func Running() bool {
	_, err := net.InterfaceByName(icmpLink)
	return err == nil
}

// sendOwn sends an ICMP error of this machine's as its own packet, and
// reports whether it went. A packet whose TTL ends here starts no tracked flow, so
// on the forward hook the error about it would be invalid.
func (w *worker) sendOwn(packet []byte, via netip.Addr) bool {
	translate.AddTTL(packet, -1)
	if w.sender.Send(packet, via) == nil {
		return true
	}
	translate.AddTTL(packet, 1)
	return false
}

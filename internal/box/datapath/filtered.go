package datapath

import (
	"net"
)

// This file has what a stateful filter needs of the datapath.

// Running reports whether some process runs a box in this network namespace.
func Running() bool {
	_, err := net.InterfaceByName(icmpLink)
	return err == nil
}

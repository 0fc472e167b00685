package kernel

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// The ends of the cutter: a veth pair that offloads nothing, so that the kernel
// cuts an aggregate into packets and finishes their checksums on the way through.
const (
	CutterTx = "asnfwd-cut-tx"
	CutterRx = "asnfwd-cut-rx"
)

// PrepareCutter makes the cutter, or repairs one that is there, and returns the
// indexes of its ends.
func PrepareCutter() (tx, rx int, err error) {
	pair := netlink.NewVeth(netlink.NewLinkAttrs())
	pair.Name, pair.PeerName, pair.MTU, pair.GSOMaxSegs = CutterTx, CutterRx, largestMTU, 1
	ends, err := ensurePair(pair)
	if err == nil && slices.ContainsFunc(ends[:], func(l netlink.Link) bool { return l.Attrs().RawFlags&unix.IFF_UP == 0 }) {
		err = errors.Join(linux.DisableTxOffloads(CutterTx), raise(ends[1]), raise(ends[0]))
	}
	if err != nil {
		return 0, 0, fmt.Errorf("setting up the veth pair %s and %s: %w", CutterTx, CutterRx, err)
	}
	return ends[0].Attrs().Index, ends[1].Attrs().Index, nil
}

// RemoveCutter deletes the cutter if it is there.
func RemoveCutter() error { return removePair(CutterTx) }

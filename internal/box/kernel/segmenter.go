package kernel

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// The ends of the segmenter: a veth pair that offloads nothing, so that the kernel
// segments a GSO aggregate and finishes checksums on the way through.
const (
	SegmenterTx = "asnfwd-cut-tx"
	SegmenterRx = "asnfwd-cut-rx"
)

// PrepareSegmenter makes the segmenter, or repairs one that is there, and returns the
// indexes of its ends.
func PrepareSegmenter() (tx, rx int, err error) {
	pair := netlink.NewVeth(netlink.NewLinkAttrs())
	pair.Name, pair.PeerName, pair.MTU, pair.GSOMaxSegs = SegmenterTx, SegmenterRx, largestMTU, 1
	ends, err := ensurePair(pair)
	if err == nil && slices.ContainsFunc(ends[:], func(l netlink.Link) bool { return l.Attrs().RawFlags&unix.IFF_UP == 0 }) {
		err = errors.Join(linux.DisableTxOffloads(SegmenterTx), raise(ends[1]), raise(ends[0]))
	}
	if err != nil {
		return 0, 0, fmt.Errorf("setting up the veth pair %s and %s: %w", SegmenterTx, SegmenterRx, err)
	}
	return ends[0].Attrs().Index, ends[1].Attrs().Index, nil
}

// RemoveSegmenter deletes the segmenter if it is there.
func RemoveSegmenter() error { return removePair(SegmenterTx) }

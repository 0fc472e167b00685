package kernel

import (
	"errors"
	"fmt"
	"slices"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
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
		err = errors.Join(SetOffload(CutterTx, unix.ETHTOOL_STXCSUM, 0), raise(ends[1]), raise(ends[0]))
	}
	if err != nil {
		return 0, 0, fmt.Errorf("setting up the veth pair %s and %s: %w", CutterTx, CutterRx, err)
	}
	return ends[0].Attrs().Index, ends[1].Attrs().Index, nil
}

// RemoveCutter deletes the cutter if it is there.
func RemoveCutter() error { return removePair(CutterTx) }

// SetOffload is `ethtool -K`, for an offload that has a command of its own.
func SetOffload(link string, command, value uint32) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	// struct ifreq, pointing to a struct ethtool_value.
	request := struct {
		name  [unix.IFNAMSIZ]byte
		value *[2]uint32
		_     [16]byte
	}{value: &[2]uint32{command, value}}
	copy(request.name[:], link)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return fmt.Errorf("setting the offloads of %s: %w", link, errno)
	}
	return nil
}

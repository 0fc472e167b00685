package kernel

import (
	"errors"
	"fmt"
	"slices"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Our program is a filter of a clsact qdisc, which unlike tcx every kernel has,
// and which outlives the process without a pin.
const (
	filterName = "asnfwd"
	// filterPriority puts it after the operator's filters, which tc numbers
	// from 49152 down unless told otherwise.
	filterPriority = 65000

	// The filter's handle records who made the qdisc, for whoever removes it.
	handleInTheirs = 1
	handleInOurs   = 2
)

// Filters describes a link's tc ingress filters.
type Filters struct {
	// Program is the ID of the box's program among them, or 0.
	Program uint32
	// Others counts the rest.
	Others int
	handle uint32
}

// ReadFilters lists a link's ingress filters.
func ReadFilters(index int) (f Filters, err error) {
	all, err := whole(func() ([]netlink.Filter, error) {
		return netlink.FilterList(byIndex(index), netlink.HANDLE_MIN_INGRESS)
	})
	if err != nil {
		return f, fmt.Errorf("listing tc filters: %w", err)
	}
	for _, filter := range all {
		if ours, ok := filter.(*netlink.BpfFilter); ok && ours.Name == filterName && ours.Priority == filterPriority {
			f.Program, f.handle = uint32(ours.Id), ours.Handle
		} else if filter.Attrs().Priority != filterPriority {
			f.Others++
		}
	}
	return f, nil
}

func clsact(index int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
}

func ownFilter(index int, handle uint32, program int) netlink.Filter {
	return &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_INGRESS, Handle: handle, Priority: filterPriority, Protocol: unix.ETH_P_ALL},
		Fd:          program, Name: filterName, DirectAction: true,
	}
}

// AttachFilter puts a program, given by its descriptor, on a link's ingress. It
// replaces an earlier one of ours in one step.
func AttachFilter(index, program int) error {
	found, err := ReadFilters(index)
	if err != nil {
		return err
	}
	if found.handle != 0 {
		return netlink.FilterReplace(ownFilter(index, found.handle, program))
	}
	switch err := netlink.QdiscAdd(clsact(index)); {
	case errors.Is(err, unix.EEXIST): // or an ingress qdisc, which serves as well
		return netlink.FilterAdd(ownFilter(index, handleInTheirs, program))
	case err != nil:
		return fmt.Errorf("adding a clsact qdisc: %w", err)
	}
	if err := netlink.FilterAdd(ownFilter(index, handleInOurs, program)); err != nil {
		return errors.Join(err, netlink.QdiscDel(clsact(index)))
	}
	return nil
}

// DetachFilter undoes AttachFilter, of any process. It leaves a qdisc that
// others have come to use.
func DetachFilter(index int) error {
	found, err := ReadFilters(index)
	if err != nil || found.handle == 0 {
		return err
	}
	egress, err := netlink.FilterList(byIndex(index), netlink.HANDLE_MIN_EGRESS)
	if found.handle == handleInOurs && found.Others == 0 && len(egress) == 0 && err == nil {
		err = netlink.QdiscDel(clsact(index))
	} else {
		err = netlink.FilterDel(ownFilter(index, 0, -1))
	}
	if err != nil && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("removing our tc filter: %w", err)
	}
	return nil
}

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

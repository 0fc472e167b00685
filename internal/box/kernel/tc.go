package kernel

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// The box's program runs last on a port's ingress, so that the operator's
// programs and filters see every packet as they did without a box. It is
// attached in one of two ways, and either outlives the process without a pin.
//
//   - By tcx (Linux 6.6), which needs no qdisc and so leaves the operator free
//     to add an ingress or a clsact qdisc.
//   - As a filter, where the kernel has no tcx or the operator has ingress
//     filters: the kernel runs all tcx programs before the first filter. A filter in
//     a box's own qdisc also stays, because a port drops packets while a qdisc is deleted.
const (
	filterName = "asnfwd"
	// filterPriority puts our filter after the operator's, which tc numbers
	// from 49152 down unless told otherwise.
	filterPriority = 65000

	// The filter's handle records whether a box created the qdisc, so that a later process
	// knows whether to remove it.
	handleInTheirs = 1
	handleInOurs   = 2
)

// ownPrograms holds the IDs of the programs that are known to be a box's.
//
// Without CAP_SYS_ADMIN the kernel reports only the ID of a tcx program, not its name. A
// filter does have a name, and the segmenter always runs the ports' program as a filter.
// So a new process learns the ID of the previous process's program from the segmenter.
var ownPrograms sync.Map

// Attachment says how a link's ingress runs a box's program.
type Attachment struct {
	// Program is the ID of that program, or 0 if there is none.
	Program uint32

	filter ownFilter
	// tcx lists all tcx programs, and is nil if the kernel has no tcx.
	tcx *tcxChain
	// theirs counts the operator's filters.
	theirs int
}

// ownFilter describes our filter on a link. It is zero if there is none.
type ownFilter struct{ handle, program uint32 }

// ReadAttachment looks for a box's program on a link's ingress.
func ReadAttachment(index int) (Attachment, error) {
	theirs, own, err := readFilters(index, netlink.HANDLE_MIN_INGRESS)
	if err != nil {
		return Attachment{}, err
	}
	a := Attachment{Program: own.program, filter: own, tcx: readTCX(index, unix.BPF_TCX_INGRESS), theirs: len(theirs)}
	if a.tcx != nil {
		at := slices.IndexFunc(a.tcx.programs, isOwnProgram)
		if at >= 0 {
			a.Program = a.tcx.programs[at]
		}
	}
	return a, nil
}

// Shared reports whether the link's ingress also runs somebody else's filter or program.
func (a Attachment) Shared() bool {
	return a.theirs > 0 || a.tcx != nil && slices.ContainsFunc(a.tcx.programs, func(id uint32) bool { return id != a.Program })
}

func isOwnProgram(id uint32) bool {
	_, known := ownPrograms.Load(id)
	if known {
		return true
	}
	if segmenter, err := netlink.LinkByName(SegmenterRx); err == nil {
		_, own, _ := readFilters(segmenter.Attrs().Index, netlink.HANDLE_MIN_INGRESS)
		if own.program == id {
			return true
		}
	}
	return programName(id) == filterName
}

// AttachIngress makes a program, given by its descriptor and ID, the last on a
// link's ingress, unless it already is. An earlier program of ours is removed
// only once the new one is in place.
func AttachIngress(index, fd int, id uint32) error {
	ownPrograms.Store(id, true)
	found, err := ReadAttachment(index)
	if err != nil {
		return err
	}
	if found.tcx == nil || found.theirs > 0 || found.filter.handle == handleInOurs {
		if err := found.attachFilter(index, fd, id); err != nil {
			return err
		}
		return detachTCX(index, isOwnProgram)
	}
	at := slices.Index(found.tcx.programs, id)
	if at < 0 || at != len(found.tcx.programs)-1 {
		// The kernel cannot reorder a program or attach it twice, so it is detached and
		// attached again. Between these two steps, packets take the TUN path.
		if err := detachTCX(index, func(other uint32) bool { return other == id }); err != nil {
			return err
		}
		if err := appendTCX(index, fd); err != nil {
			return err
		}
	}
	return errors.Join(detachTCX(index, func(other uint32) bool { return other != id && isOwnProgram(other) }), found.detachFilter(index))
}

// AttachAsFilter is AttachIngress for the segmenter, where tcx is never used.
func AttachAsFilter(index, fd int, id uint32) error {
	found, err := ReadAttachment(index)
	if err != nil {
		return err
	}
	return found.attachFilter(index, fd, id)
}

// DetachIngress undoes AttachIngress, whichever process called that.
func DetachIngress(index int) error {
	found, err := ReadAttachment(index)
	if err != nil {
		return err
	}
	return errors.Join(detachTCX(index, isOwnProgram), found.detachFilter(index))
}

func clsact(index int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
}

func bpfFilter(index int, handle uint32, fd int) netlink.Filter {
	return &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_INGRESS, Handle: handle, Priority: filterPriority, Protocol: unix.ETH_P_ALL},
		Fd:          fd, Name: filterName, DirectAction: true,
	}
}

func (a Attachment) attachFilter(index, fd int, id uint32) error {
	if a.filter.program == id {
		return nil
	}
	if a.filter.handle != 0 {
		return netlink.FilterReplace(bpfFilter(index, a.filter.handle, fd))
	}
	switch err := netlink.QdiscAdd(clsact(index)); {
	case errors.Is(err, unix.EEXIST): // or an ingress qdisc, which serves as well
		return netlink.FilterAdd(bpfFilter(index, handleInTheirs, fd))
	case err != nil:
		return fmt.Errorf("adding a clsact qdisc: %w", err)
	}
	if err := netlink.FilterAdd(bpfFilter(index, handleInOurs, fd)); err != nil {
		return errors.Join(err, netlink.QdiscDel(clsact(index)))
	}
	return nil
}

// detachFilter also removes the qdisc, if we made it and nobody else uses it.
func (a Attachment) detachFilter(index int) error {
	if a.filter.handle == 0 {
		return nil
	}
	egress, _, err := readFilters(index, netlink.HANDLE_MIN_EGRESS)
	if a.filter.handle == handleInOurs && a.theirs == 0 && len(egress) == 0 && err == nil {
		err = netlink.QdiscDel(clsact(index))
	} else {
		err = netlink.FilterDel(bpfFilter(index, 0, -1))
	}
	if err != nil && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("removing our tc filter: %w", err)
	}
	return nil
}

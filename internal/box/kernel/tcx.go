package kernel

import (
	"errors"
	"fmt"
	"slices"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// tcxChain lists the tcx programs of one direction of a link, by ID, in the
// order in which they run.
type tcxChain struct {
	programs []uint32
	revision uint64
}

// readTCX returns nil if the kernel has no tcx, or the link is gone.
func readTCX(index int, direction ebpf.AttachType) *tcxChain {
	result, err := link.QueryPrograms(link.QueryOptions{Target: index, Attach: direction})
	// The library asks for the count first, which may have grown by its second call.
	for errors.Is(err, unix.ENOSPC) {
		result, err = link.QueryPrograms(link.QueryOptions{Target: index, Attach: direction})
	}
	if err != nil {
		return nil
	}
	chain := &tcxChain{revision: result.Revision}
	for _, p := range result.Programs {
		if p.ID != 0 {
			chain.programs = append(chain.programs, uint32(p.ID))
		}
	}
	return chain
}

// programName returns "" unless the process has CAP_SYS_ADMIN.
func programName(id uint32) string {
	program, err := ebpf.NewProgramFromID(ebpf.ProgramID(id))
	if err != nil {
		return ""
	}
	defer program.Close()
	info, err := program.Info()
	if err != nil {
		return ""
	}
	return info.Name
}

// tcxRequest is the part of union bpf_attr for BPF_PROG_ATTACH and
// BPF_PROG_DETACH. The library cannot detach a program that it has not opened.
type tcxRequest struct {
	link, program, direction, flags, _, relative uint32
	revision                                     uint64
}

func (r tcxRequest) send(command uintptr) error {
	r.direction = unix.BPF_TCX_INGRESS
	_, _, errno := unix.Syscall(unix.SYS_BPF, command, uintptr(unsafe.Pointer(&r)), unsafe.Sizeof(r))
	if errno != 0 {
		return errno
	}
	return nil
}

// appendTCX attaches a program after all others on a link's ingress. It creates no BPF
// link, because that would detach the program when the process ends.
func appendTCX(index, fd int) error {
	if err := (tcxRequest{link: uint32(index), program: uint32(fd)}).send(unix.BPF_PROG_ATTACH); err != nil {
		return fmt.Errorf("attaching by tcx: %w", err)
	}
	return nil
}

// detachTCX removes the unwanted programs from a link's ingress. Opening one
// would take CAP_SYS_ADMIN, so each is named by its position, and the kernel
// refuses if the list has changed since it was read.
func detachTCX(index int, unwanted func(id uint32) bool) error {
	for {
		chain := readTCX(index, unix.BPF_TCX_INGRESS)
		if chain == nil {
			return nil
		}
		at := slices.IndexFunc(chain.programs, unwanted)
		if at < 0 {
			return nil
		}
		request := tcxRequest{link: uint32(index), flags: unix.BPF_F_BEFORE, revision: chain.revision}
		if at > 0 {
			request.flags, request.relative = unix.BPF_F_AFTER|unix.BPF_F_ID, chain.programs[at-1]
		}
		if err := request.send(unix.BPF_PROG_DETACH); err != nil && !errors.Is(err, unix.ESTALE) && !errors.Is(err, unix.ENODEV) {
			return fmt.Errorf("detaching our tcx program: %w", err)
		}
	}
}

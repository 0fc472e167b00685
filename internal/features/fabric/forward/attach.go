package forward

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// namePrefix starts the names of the fabric's programs, of any release.
const namePrefix = "asnfwd_"

// ProgramOn returns the ID of a link's XDP program, or 0.
func ProgramOn(link netlink.Link) uint32 {
	xdp := link.Attrs().Xdp
	if xdp != nil {
		return xdp.ProgId
	}
	return 0
}

// IsOurs reports whether a program is the fabric's. Asking the kernel needs
// CAP_SYS_ADMIN. Without that, it checks the recorded IDs.
func IsOurs(id uint32, recorded []uint32) bool {
	program, err := ebpf.NewProgramFromID(ebpf.ProgramID(id))
	if err != nil {
		return slices.Contains(recorded, id)
	}
	defer program.Close()
	info, err := program.Info()
	return err == nil && strings.HasPrefix(info.Name, namePrefix)
}

// Program returns the ID of the XDP program, or 0 if none is loaded.
func (p *plane) Program() uint32 {
	if p.xdp == nil {
		return 0
	}
	info, err := p.xdp.main.Info()
	if err != nil {
		return 0
	}
	id, _ := info.ID()
	return uint32(id)
}

// Attach attaches the program to a link in native mode, replacing any other in one
// step. If no program is loaded, it detaches the link's. It attaches by netlink, so
// the program outlives the process.
func (p *plane) Attach(link netlink.Link) error {
	if p.xdp == nil {
		return Detach(link)
	}
	err := netlink.LinkSetXdpFdWithFlags(link, p.xdp.main.FD(), unix.XDP_FLAGS_DRV_MODE)
	if errors.Is(err, unix.EOPNOTSUPP) {
		return fmt.Errorf("the driver of %s has no native XDP, or none for its present settings", link.Attrs().Name)
	} else if err != nil {
		return fmt.Errorf("attaching the XDP program to %s, whose MTU is %d: %w; dmesg may have the driver's reason", link.Attrs().Name, link.Attrs().MTU, err)
	}
	return nil
}

// Detach takes a link's XDP program off.
func Detach(link netlink.Link) error {
	if err := netlink.LinkSetXdpFdWithFlags(link, -1, unix.XDP_FLAGS_DRV_MODE); err != nil && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("detaching the XDP program from %s: %w", link.Attrs().Name, err)
	}
	return nil
}

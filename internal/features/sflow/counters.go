package sflow

import (
	"math"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/ports"
)

// linkCounters is a port's state and the kernel's counters of it.
type linkCounters struct {
	*netlink.LinkAttrs
	// speed is in bits a second, and 0 if the driver does not say.
	speed uint64
}

// readCounters leaves out the ports that have just gone.
func readCounters(present []ports.Port) (all []linkCounters) {
	for _, p := range present {
		link, err := netlink.LinkByIndex(p.Index)
		if err == nil && link.Attrs().Statistics != nil {
			all = append(all, linkCounters{link.Attrs(), speedOf(link.Attrs().Name)})
		}
	}
	return all
}

// speedOf asks the driver, since /sys may show another network namespace.
func speedOf(name string) uint64 {
	// struct ethtool_cmd of linux/ethtool.h, whose speed is in megabits a second.
	var settings struct {
		command   uint32
		_         [8]byte
		speedLow  uint16
		_         [14]byte
		speedHigh uint16
		_         [14]byte
	}
	settings.command = unix.ETHTOOL_GSET
	// struct ifreq, with room for the largest member of its union.
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: unsafe.Pointer(&settings)}
	copy(request.name[:], name)
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0
	}
	defer unix.Close(fd)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
	megabits := uint64(settings.speedHigh)<<16 | uint64(settings.speedLow)
	if errno != 0 || megabits == math.MaxUint32 {
		return 0
	}
	return megabits * 1e6
}

package xdp

import (
	"errors"
	"fmt"
	"net"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/translate"
)

// Port is an Ethernet interface of the box.
type Port struct {
	Index int
	// Side is translate.Edge or translate.Core.
	Side translate.Side
	MAC  net.HardwareAddr
	// Unfinished says that TCP and UDP checksums may arrive unfinished, as they
	// do on virtual interfaces. The program then finishes them.
	Unfinished bool
	// MultiBuffer says that the driver can send a frame that is in several
	// buffers. If it cannot, such frames are handed over.
	MultiBuffer bool
	// NoRedirect says that the driver would drop frames redirected to it, so
	// whatever leaves by this port is handed over.
	NoRedirect bool
}

// SetPorts attaches the program to these ports, in the driver, and detaches it
// from others. It goes on past a port that fails.
func (p *Program) SetPorts(ports []Port) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	entries := make(map[uint32]boxPort, len(ports))
	for _, port := range ports {
		entry := boxPort{
			IsCore:      flag(port.Side == translate.Core),
			Unfinished:  flag(port.Unfinished),
			MultiBuffer: flag(port.MultiBuffer),
			NoRedirect:  flag(port.NoRedirect),
		}
		copy(entry.Mac[:], port.MAC)
		entries[uint32(port.Index)] = entry
	}
	if err := replace(p.objects.Ports, entries); err != nil {
		return fmt.Errorf("give the XDP program its ports: %w", err)
	}
	var errs []error
	for _, port := range ports {
		if !p.attached[port.Index] && !p.waiting[port.Index] {
			errs = append(errs, p.attach(port.Index))
		}
	}
	for _, set := range []map[int]bool{p.attached, p.waiting} {
		for index := range set {
			if _, stays := entries[uint32(index)]; !stays {
				delete(set, index)
				errs = append(errs, Remove(index, true))
			}
		}
	}
	return errors.Join(errs...)
}

// Detach takes the program, or an earlier one, off every port.
func (p *Program) Detach() error { return p.SetPorts(nil) }

// attach replaces an earlier program of ours in one step, so no packet falls
// between the two.
func (p *Program) attach(index int) error {
	link, earlier, err := inspect(index, p.ours)
	if err != nil {
		return err
	}
	if earlier != nil {
		defer earlier.Close()
	}
	err = netlink.LinkSetXdpFdWithFlags(link, p.objects.Asnfwd.FD(), unix.XDP_FLAGS_DRV_MODE)
	name := link.Attrs().Name
	switch {
	case errors.Is(err, unix.EOPNOTSUPP):
		return fmt.Errorf("the driver of %s has no native XDP, or none for its present settings (%w); use datapath: tun", name, err)
	case err != nil:
		return fmt.Errorf("attach the XDP program to %s, whose MTU is %d: %w; see dmesg for the driver's reason, or use datapath: tun", name, link.Attrs().MTU, err)
	}
	p.attached[index] = true
	return nil
}

// Remove takes a box's program off an interface. It leaves any other program,
// and does nothing if there is none or the interface is gone. Options.Ours
// explains ours.
func Remove(index int, ours bool) error {
	link, program, err := inspect(index, ours)
	if program != nil {
		defer program.Close()
	}
	var gone netlink.LinkNotFoundError
	switch {
	case errors.As(err, &gone), errors.Is(err, errForeign):
		return nil
	case err != nil:
		return err
	case programID(link) == 0:
		return nil
	}
	if err := netlink.LinkSetXdpFdWithFlags(link, -1, unix.XDP_FLAGS_DRV_MODE); err != nil && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("detach the XDP program from %s: %w", link.Attrs().Name, err)
	}
	return nil
}

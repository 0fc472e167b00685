package xdp

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
)

// hooks is a set of the places where an interface runs a program.
type hooks uint8

const (
	inDriver hooks = 1 << iota
	onTC
)

// AttachError is the kernel's refusal of one hook of one port.
type AttachError struct {
	Index int
	// TC is unset for the driver's hook.
	TC  bool
	Err error
}

func (e *AttachError) Error() string { return e.Err.Error() }

// Unwrap returns Err.
func (e *AttachError) Unwrap() error { return e.Err }

// tcState is what the tc hook needs. It is created when a port first uses that hook.
type tcState struct {
	program *ebpf.Program
	id      uint32
	// tx and rx are the segmenter's ends, and err says why they or program are missing.
	tx, rx int
	err    error
}

// prepareTC readies the tc hook if some port wants it. The segmenter then stays as
// long as there are ports, since packets may be on their way through it.
func (p *Program) prepareTC() tcState {
	needed := p.tc.tx != 0 && len(p.wanted) > 0 || p.own.wanted != 0
	for _, wanted := range p.wanted {
		needed = needed || wanted&onTC != 0
	}
	if !needed {
		return tcState{}
	}
	if p.tc.program == nil {
		p.tc.err = p.loadTC()
		if p.tc.err != nil {
			return p.tc
		}
	}
	p.tc.tx, p.tc.rx, p.tc.err = kernel.PrepareSegmenter()
	if p.tc.err == nil {
		p.wanted[p.tc.rx] = onTC
	}
	return p.tc
}

// loadTC loads the same source as built for the tc hook, on the same maps.
func (p *Program) loadTC() error {
	spec, err := p.sized(loadTc())
	if err != nil {
		return err
	}
	var loaded tcPrograms
	if err := spec.LoadAndAssign(&loaded, &ebpf.CollectionOptions{MapReplacements: p.maps}); err != nil {
		return fmt.Errorf("load the program for the tc hook: %w", err)
	}
	info, err := loaded.Asnfwd.Info()
	if err != nil {
		return errors.Join(fmt.Errorf("read the ID of the program for the tc hook: %w", err), loaded.Close())
	}
	id, _ := info.ID()
	p.tc.program, p.tc.id, p.own.program = loaded.Asnfwd, uint32(id), loaded.AsnfwdOwn
	return nil
}

// reconcile gives each interface the hooks that are wanted. New hooks are
// attached before old ones are detached, and the segmenter is there while any port
// may send to it.
func (p *Program) reconcile() error {
	errs := []error{p.attachWanted(), p.reconcileOwn()}
	for _, have := range []map[int]hooks{p.attached, p.earlier} {
		for index := range have {
			wanted := p.wanted[index]
			replaced := wanted&^p.attached[index] == 0
			if replaced && index != p.tc.rx {
				errs = append(errs, p.detach(index, ^wanted))
			}
		}
	}
	segmenter := p.tc.rx
	if segmenter != 0 && p.wanted[segmenter] == 0 && !p.earlierOnTC() {
		delete(p.attached, segmenter)
		delete(p.earlier, segmenter)
		p.tc.tx, p.tc.rx = 0, 0
		errs = append(errs, kernel.RemoveSegmenter())
	}
	return errors.Join(errs...)
}

// attachWanted starts with the segmenter, since the ports send to it.
func (p *Program) attachWanted() error {
	segmenter := p.tc.rx
	if p.wanted[segmenter] != 0 {
		p.tc.err = p.attach(segmenter)
	}
	var errs []error
	for index := range p.wanted {
		if index != p.tc.rx {
			errs = append(errs, p.attach(index))
		}
	}
	return errors.Join(errs...)
}

// earlierOnTC reports whether an earlier program still runs on a port's tc hook.
func (p *Program) earlierOnTC() bool {
	for index, earlier := range p.earlier {
		if index != p.tc.rx && earlier&onTC != 0 {
			return true
		}
	}
	return false
}

// attach replaces an earlier program of ours so that no packet falls between
// the two.
func (p *Program) attach(index int) error {
	if p.waiting && p.earlier[index] != 0 {
		return nil
	}
	wanted := p.wanted[index]
	if wanted&onTC != 0 {
		if err := p.attachTC(index); err != nil {
			return &AttachError{index, true, err}
		}
		p.attached[index] |= onTC
	}
	if (wanted&^p.attached[index])&inDriver != 0 {
		if err := p.attachInDriver(index); err != nil {
			return &AttachError{index, false, err}
		}
		p.attached[index] |= inDriver
	}
	return nil
}

// attachTC checks the attachment on every call. The operator may have added a filter or a
// tcx program that ours must now follow, or deleted the qdisc that ours was in.
func (p *Program) attachTC(index int) error {
	if p.tc.err != nil {
		return p.tc.err
	}
	attach := kernel.AttachIngress
	if index == p.tc.rx {
		attach = kernel.AttachAsFilter
	}
	if err := attach(index, p.tc.program.FD(), p.tc.id); err != nil {
		return fmt.Errorf("attach the program to the tc hook: %w", err)
	}
	return nil
}

func (p *Program) attachInDriver(index int) error {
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
		return fmt.Errorf("the driver of %s has no native XDP, or none for its present settings (%w)", name, err)
	case err != nil:
		return fmt.Errorf("attach the XDP program to %s, whose MTU is %d: %w; see dmesg for the driver's reason", name, link.Attrs().MTU, err)
	}
	return nil
}

// detach takes this program, or an earlier one, off some hooks of an interface. On
// the other hooks the earlier program has been replaced, so it is forgotten.
func (p *Program) detach(index int, which hooks) (err error) {
	which &= p.attached[index] | p.earlier[index]
	if which&inDriver != 0 {
		err = removeFromDriver(index, true)
	}
	if which&onTC != 0 {
		err = errors.Join(err, kernel.DetachIngress(index))
	}
	delete(p.earlier, index)
	p.attached[index] &^= which
	if p.attached[index] == 0 {
		delete(p.attached, index)
	}
	return err
}

// Remove takes a box's program off both hooks of an interface. It leaves any other
// program, and does nothing if there is none or the interface is gone. The argument ours
// has the meaning of Options.Ours.
func Remove(index int, ours bool) error {
	return errors.Join(removeFromDriver(index, ours), kernel.DetachIngress(index))
}

func removeFromDriver(index int, ours bool) error {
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

// Inspect returns an error if an interface's driver runs a program that is not a box's.
// The argument ours has the meaning of Options.Ours.
func Inspect(index int, ours bool) error {
	_, program, err := inspect(index, ours)
	if program != nil {
		return program.Close()
	}
	return err
}

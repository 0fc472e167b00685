package xdp

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
)

// ownHook is the program on the egress of the port whose Hook is Own. Unlike the
// others it is attached by a BPF link, since that port goes with the process anyway.
type ownHook struct {
	program *ebpf.Program
	// wanted and attached are interface indexes, or 0.
	wanted, attached int
	link             link.Link
}

// reconcileOwn attaches that program only while this build's runs at the segmenter's far end.
func (p *Program) reconcileOwn() error {
	o, index := &p.own, p.own.wanted
	if p.attached[p.tc.rx]&onTC == 0 {
		index = 0
	}
	if index == o.attached {
		return nil
	}
	err := o.detach()
	if index == 0 || err != nil {
		return err
	}
	o.link, err = link.AttachTCX(link.TCXOptions{Interface: index, Program: o.program, Attach: ebpf.AttachTCXEgress})
	if err != nil && !errors.Is(err, ebpf.ErrNotSupported) {
		return fmt.Errorf("attach the program for the machine's own packets: %w", err)
	}
	o.attached = index
	return nil
}

func (o *ownHook) detach() (err error) {
	if o.link != nil {
		err = o.link.Close()
	}
	o.link, o.attached = nil, 0
	return err
}

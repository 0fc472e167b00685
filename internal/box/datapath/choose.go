package datapath

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/flat"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/translate"
	"github.com/asnfwd/asnfwd/xdp"
)

// planHooks returns the ports' hooks, or why the whole box is to run on TUN.
// recorded holds the XDP programs that are known to be a box's.
func planHooks(m *ports.Machine, box config.Box, recorded map[uint32]bool) (*ports.Plan, error) {
	if box.Firewall != nil {
		return nil, errors.New("box.firewall is set")
	}
	if box.Datapath == string(ports.TUN) {
		return nil, errors.New("box.datapath is tun")
	}
	if missing := kernel.Lacking(unix.CAP_BPF, unix.CAP_PERFMON); missing != "" && !kernel.HasCapability(unix.CAP_SYS_ADMIN) {
		return nil, fmt.Errorf("XDP needs %s, which the process lacks, and so does tc; run it as root, add that, or use datapath: tun", missing)
	}
	// Whoever insists gets these as warnings.
	if bypassed := m.Bypassed(); len(bypassed) > 0 && !m.Insists() {
		return nil, errors.New(bypassed[0].String())
	}
	plan := &ports.Plan{Foreign: func(l kernel.Link) error { return xdp.Inspect(l.Index, recorded[l.Program]) }}
	plan.Update(m)
	return plan, plan.Check(m)
}

// chooseKind sets the tables, and attaches the program or notes why not.
func (d *Datapath) chooseKind() error {
	plan, err := planHooks(d.machine, d.options.Box, d.inherited)
	if err == nil {
		err = d.openFastPath(plan)
	}
	switch {
	case err == nil:
		for _, f := range d.families {
			f.table = [...]*flat.Table{ipv4: d.fast.program.Table(), ipv6: d.fast.program.Table6()}[f.index]
		}
	case d.machine.Insists():
		return fmt.Errorf("box.datapath: %s", oneLine(err))
	default:
		d.reason, d.families[ipv4].table = oneLine(err), flat.New()
		if d.options.ipv6() {
			d.families[ipv6].table = flat.New6(d.families[ipv6].locators)
		}
	}
	return nil
}

func oneLine(err error) string { return strings.ReplaceAll(err.Error(), "\n", "; ") }

// setPorts gives each port its hook, or the next one that the kernel accepts.
func (f *fastPath) setPorts(m *ports.Machine) error {
	for {
		f.plan.Update(m)
		err := f.program.SetPorts(f.ports(m))
		if !f.noteRefusals(err) {
			return err
		}
	}
}

// noteRefusals reports whether an error holds any that are new.
func (f *fastPath) noteRefusals(err error) (news bool) {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		for _, one := range joined.Unwrap() {
			news = f.noteRefusals(one) || news
		}
		return news
	}
	refusal, ok := errors.AsType[*xdp.AttachError](err)
	if ok && refusal.TC {
		return f.plan.Refuse(refusal.Index, ports.TC, err)
	}
	return ok && f.plan.Refuse(refusal.Index, ports.XDP, err)
}

func (f *fastPath) ports(m *ports.Machine) (all []xdp.Port) {
	for i := range m.Ports {
		p := &m.Ports[i]
		port := xdp.Port{Index: p.Index, Side: p.Side, MAC: p.MAC, Hook: xdp.TC, Labelled: p.Side == translate.Core && m.InFabric()}
		switch f.plan.Choices[p.Index].Hook {
		case ports.XDP:
			features, known := m.Drivers[p.Index]
			port.Members, port.Unfinished = m.Receivers(p), m.Virtual(p)
			port.MultiBuffer, port.NoRedirect = features.MultiBuffer, known && !features.Transmits
			if port.Hook = xdp.Driver; f.plan.BackedByTC(m, p) {
				port.Hook = xdp.DriverThenTC
			}
		case ports.TC:
		default:
			continue
		}
		all = append(all, port)
	}
	return all
}

// overall is the hook that the box as a whole is said to run on.
func (d *Datapath) overall() ports.Choice {
	if d.fast == nil {
		return ports.Choice{Hook: ports.TUN, Reason: d.reason}
	}
	return d.fast.plan.Slowest(d.machine)
}

// choices returns the ports' hooks, or nothing if there is no program.
func (d *Datapath) choices() map[int]ports.Choice {
	if d.fast == nil {
		return nil
	}
	return d.fast.plan.Choices
}

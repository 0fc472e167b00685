package datapath

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/fwdtable"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/translate"
	"github.com/asnfwd/asnfwd/xdp"
)

// planHooks returns the ports' hooks, or why the whole box is to run on TUN.
// recorded holds the XDP programs that are known to be a box's.
func planHooks(m *ports.Machine, box config.Box, recorded map[uint32]bool) (*ports.Plan, error) {
	if box.Datapath == string(ports.TUN) {
		return nil, errors.New("box.datapath is tun")
	}
	missing := kernel.Lacking(unix.CAP_BPF, unix.CAP_PERFMON)
	if missing != "" && !kernel.HasCapability(unix.CAP_SYS_ADMIN) {
		return nil, fmt.Errorf("XDP needs %s, which the process lacks, and so does tc; run it as root, add that, or use datapath: tun", missing)
	}
	plan := &ports.Plan{Foreign: func(l kernel.Link) error { return xdp.Inspect(l.Index, recorded[l.Program]) }}
	plan.Update(m)
	return plan, plan.Check(m)
}

// chooseDatapath sets the tables, and attaches the program or notes why not.
func (d *Datapath) chooseDatapath() error {
	plan, err := planHooks(d.machine, d.options.Box, d.inherited)
	if err == nil {
		err = d.openFastPath(plan)
	}
	switch {
	case err == nil:
		for _, f := range d.families {
			f.table = [...]*fwdtable.Table{ipv4: d.fast.program.Table(), ipv6: d.fast.program.Table6()}[f.index]
		}
	case d.machine.Insists():
		return fmt.Errorf("box.datapath: %s", oneLine(err))
	default:
		d.reason, d.families[ipv4].table = oneLine(err), fwdtable.New()
		if d.options.ipv6() {
			d.families[ipv6].table = fwdtable.New6(d.families[ipv6].locators)
		}
		return d.startPolicy(nil)
	}
	return nil
}

func oneLine(err error) string { return strings.ReplaceAll(err.Error(), "\n", "; ") }

// setPorts gives each port its hook, or the next one that the kernel accepts.
func (f *fastPath) setPorts(m *ports.Machine) error {
	for {
		before := f.plan.Choices
		f.plan.Update(m)
		if !maps.Equal(before, f.plan.Choices) {
			f.progress = nil // What took TUN until now did not miss the new hook.
		}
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
		choice := f.plan.Choices[p.Index]
		port := xdp.Port{Index: p.Index, Side: p.Side, MAC: p.MAC, Standby: choice.InDriver, Labelled: p.Side == translate.Core && m.HasTransport()}
		f.screen(&port, p, m)
		port.DeliversLocal = m.IsLocal()
		switch choice.Hook {
		case ports.XDP:
			features, known := m.Drivers[p.Index]
			port.Members, port.Unfinished = m.Receivers(p), m.Virtual(p)
			port.MultiBuffer, port.NoRedirect = features.MultiBuffer, known && !features.Transmits
			if f.plan.BackedByTC(m, p) {
				port.Hook = xdp.DriverThenTC
			}
		case ports.TC:
			port.Hook = xdp.TC
		case ports.TUN:
			port.Hook = xdp.Kernel
		default:
			continue
		}
		all = append(all, port)
	}
	// The program would only punt what is to leave by a port on TUN.
	if f.localLink != 0 && slices.ContainsFunc(all, func(p xdp.Port) bool { return p.Hook != xdp.Kernel }) {
		all = append(all, xdp.Port{Index: f.localLink, Side: translate.Edge, Hook: xdp.Own})
	}
	return all
}

// overall is the hook that the box as a whole is said to run on.
func (d *Datapath) overall() ports.Choice {
	if d.fast == nil {
		return ports.Choice{Hook: ports.TUN, Reason: cmp.Or(d.kernelPath, d.reason)}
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

// SetKernelPath moves every port to TUN, where its packets pass netfilter, and
// gives the reason that `status` shows. With no reason, the ports go back to
// their own hooks. Once it returns, no program bypasses the kernel: not even one
// that an earlier process left forwarding.
func (d *Datapath) SetKernelPath(reason string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.kernelPath, d.machine.KernelPath = reason, reason
	defer d.checkHealth()
	defer d.followPolicy()
	switch {
	case reason == "" && d.fast == nil:
		return nil
	case reason == "":
		return d.fast.setPorts(d.machine)
	case d.fast == nil:
		return d.removeInherited()
	}
	return cmp.Or(d.fast.setPorts(d.machine), d.fast.program.ReplaceEarlier())
}

// followMachine looks for what the fast path would bypass, and moves each port
// to the hook that is right for it now.
func (d *Datapath) followMachine(c kernel.Change) {
	v := d.view.Load()
	machine := d.survey(v)
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.view.Load() != v {
		return // The links were read again meanwhile, and the machine with them.
	}
	defer d.followPolicy()
	before := d.choices()
	d.machine, machine.KernelPath = machine, d.kernelPath
	// Netfilter is ready for one pass before the ports' packets come to it.
	if d.slow.icmp != 0 {
		if err := d.setOnePass(); err != nil {
			d.note(installing, err)
		}
	}
	if d.fast == nil {
		return
	}
	if c.Filters {
		d.fast.plan.RetryTC()
	}
	d.note(attaching, d.fast.setPorts(machine))
	if maps.Equal(before, d.choices()) {
		return
	}
	for _, p := range machine.Ports {
		now := d.choices()[p.Index]
		if now.Hook != before[p.Index].Hook {
			d.options.Log.Info("a port has moved to another hook", "port", p.Name, "hook", now.Hook, "why", now.Reason)
		}
	}
	d.checkHealth()
}

func (d *Datapath) survey(v *view) *ports.Machine {
	m := ports.Inspect(v.box, v.links, v.boxes)
	v.slots.Assign(m.Ports)
	return m.Survey()
}

package datapath

import (
	"fmt"
	"slices"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/translate"
)

// describePorts says which hook each port has. whole is that of the ports that
// have no choice of their own.
func describePorts(m *ports.Machine, choices map[int]ports.Choice, whole ports.Choice) []control.Port {
	described := make([]control.Port, len(m.Ports))
	for i, p := range m.Ports {
		c, chosen := choices[p.Index]
		if p.Index == 0 {
			c = ports.Choice{Hook: "none", Reason: "the interface is missing"}
		} else if !chosen {
			c = whole
		}
		described[i] = control.Port{Name: p.Name, Side: "edge", Kind: p.Kind, On: p.Carrier, Hook: string(c.Hook), Reason: c.Reason}
		if p.Side == translate.Core {
			described[i].Side = "core"
		}
	}
	return described
}

// portStatus is describePorts with the packets that each hook has taken.
func (d *Datapath) portStatus() []control.Port {
	described, slow := describePorts(d.machine, d.choices(), d.overall()), d.slow.taken()
	for i, p := range d.machine.Ports {
		packets := &described[i].Packets
		if p.Carrier == "" && p.Slot < len(slow) {
			packets.TUN = slow[p.Slot] - d.slow.tenants[p.Slot].takenBefore
		}
		if d.fast != nil && !d.closed {
			packets.XDP, packets.TC = d.fast.program.Packets(p.Index)
		}
	}
	return described
}

// bypassLimit is how many packets in a row may miss a port's fast path before
// it counts as handling nothing. Some always do, as while ARP is resolved.
const bypassLimit = 64

// portProgress follows the packet counts of a configured port and the macvlans on it.
type portProgress struct {
	// fast is the count on XDP and tc when it last rose, and slow the count on TUN then.
	fast, slow uint64
	stopped    bool
}

// checkProgress warns of the ports whose fast path handles nothing.
func (d *Datapath) checkProgress() (warnings []string) {
	if d.fast == nil {
		return nil
	}
	status, configured := d.portStatus(), d.view.Load().ports
	now := make([]portProgress, len(configured))
	for i, p := range d.machine.Ports {
		now[p.Slot].fast += status[i].Packets.XDP + status[i].Packets.TC
		now[p.Slot].slow += status[i].Packets.TUN
	}
	for slot, p := range configured {
		hook := d.fast.plan.Choices[p.Index].Hook
		// Until the table is complete, an earlier program may be doing the work.
		if slot >= len(d.fast.progress) || now[slot].fast != d.fast.progress[slot].fast || hook != ports.XDP && hook != ports.TC || len(d.inherited) > 0 && !d.fast.synced {
			continue
		}
		missed := now[slot].slow - d.fast.progress[slot].slow
		now[slot].slow, now[slot].stopped = d.fast.progress[slot].slow, missed >= bypassLimit
		if now[slot].stopped {
			warnings = append(warnings, fmt.Sprintf(
				"%s is on %s, but its last %d packets all went through TUN, which stops with the daemon; see `asnfwd doctor`, or restart the box if its program was removed",
				p.Name, hook, missed))
		}
	}
	d.fast.progress = now
	return warnings
}

// Survives reports whether every port would go on forwarding without the daemon.
func (d *Datapath) Survives() bool { return d.survives.Load() }

func (d *Datapath) judgeSurvival() {
	onTUN := func(p ports.Port) bool { return d.fast.plan.Choices[p.Index].Hook == ports.TUN }
	d.survives.Store(d.fast != nil && !slices.ContainsFunc(d.machine.Ports, onTUN) && !d.machine.FilteredFirst(d.choices(), kernel.Accepts) &&
		!slices.ContainsFunc(d.fast.progress, func(p portProgress) bool { return p.stopped }))
}

package datapath

import (
	"errors"

	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/translate"
	"github.com/asnfwd/asnfwd/xdp"
)

// SetPolicy replaces the filter rules and the source checks. On an error the old
// ones stay.
func (d *Datapath) SetPolicy(p acl.Policy) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return errors.New("the box has stopped")
	}
	if err := d.shared.Filter.Replace(p.Rules, d.edgeNames()); err != nil {
		return err
	}
	d.screening = p
	d.followPolicy()
	if d.fast != nil {
		d.note(attaching, d.fast.setPorts(d.machine))
	}
	return nil
}

// RuleCounts returns what each filter rule has matched, by its ID.
func (d *Datapath) RuleCounts() map[string]acl.Count {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return nil
	}
	return d.shared.Filter.Counts()
}

// startPolicy comes before the first packet. twin is nil on TUN.
func (d *Datapath) startPolicy(twin acl.Twin) error {
	d.screening, d.shared.Filter = d.options.Policy, acl.NewFilter(twin)
	d.resolveSourceChecks()
	return d.shared.Filter.Replace(d.screening.Rules, d.edgeNames())
}

// edgeNames returns the configured name of each edge port and of its riders.
func (d *Datapath) edgeNames() map[int]string {
	names := map[int]string{}
	for index, p := range d.view.Load().byIndex {
		if p.Side == translate.Edge {
			names[index] = p.Owner()
		}
	}
	return names
}

func (d *Datapath) resolveSourceChecks() {
	checks := map[string]acl.SourceCheck{}
	for _, name := range d.edgeNames() {
		if check, set := d.screening.SourceCheck(name); set {
			checks[name] = check
		}
	}
	d.shared.SourceChecks.Store(&checks)
}

// followPolicy keeps the policy in step with the ports and their hooks.
func (d *Datapath) followPolicy() {
	d.resolveSourceChecks()
	d.note("applying the filter rules to the present ports", d.shared.Filter.FollowPorts(d.edgeNames()))
	var unguarded []int
	for _, p := range d.machine.Ports {
		hook := d.choices()[p.Index].Hook
		if d.screening.GuardsMachine && p.Index != 0 && p.Side == translate.Edge && hook != ports.XDP && hook != ports.TC {
			unguarded = append(unguarded, p.Index)
		}
	}
	if d.slow.icmp != 0 {
		d.note("on tun, filter rules guard the machine's own addresses only if the kernel has NFQUEUE", d.slow.path.Guard(unguarded))
	}
}

// screen tells the program what to check at a port.
func (f *fastPath) screen(port *xdp.Port, p *ports.Port, m *ports.Machine) {
	check, ipv6 := f.shared.SourceCheck(p)
	port.Filtered = p.Side == translate.Edge && f.shared.Filter.Active()
	port.LooseSource, port.SourceIPv6 = check != acl.NoCheck, ipv6
	port.StrictSource, port.RefuseSource = check == acl.Strict && f.synced, f.synced
	for _, other := range m.Ports {
		// To the program, a port and its rider are two ports.
		if port.StrictSource && other.Slot == p.Slot && other.Carrier != "" {
			port.RefuseSource = false
		}
	}
}

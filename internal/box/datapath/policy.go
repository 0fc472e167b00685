package datapath

import (
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
)

// policy returns our rules and routes. Unless serving, they are only those
// that stay beside a program that persists.
func (d *Datapath) policy(serving bool) kernel.Policy {
	policy := kernel.Policy{Locators: d.options.Range.Prefix()}
	if serving {
		policy.ICMP, policy.Lanes = d.slow.icmp, d.exits.lanes()
	}
	v := d.view.Load()
	for _, p := range v.all {
		port := kernel.PolicyPort{Name: p.Name, TUNName: tunName(p.Slot)}
		if p.Enabled {
			port.Index = p.Index
		}
		if p.Carrier != "" {
			policy.Ports[p.Slot].Riders = append(policy.Ports[p.Slot].Riders, port)
			continue
		}
		if serving {
			port.TUN, port.Subnets = d.slow.tuns[p.Slot], v.subnets(p.Slot, d.survey)
		}
		if d.fast != nil || d.inherited[p.Program] {
			port.Program = p.Program
		}
		policy.Ports = append(policy.Ports, port)
	}
	return policy
}

// answering returns the slots of the ports that may answer ARP by proxy.
func answering(all []ports.Port) map[int]bool {
	slots := map[int]bool{}
	for _, p := range all {
		if p.Index != 0 && p.AnswersForOthers() {
			slots[p.Slot] = true
		}
	}
	return slots
}

// subnets returns a port's kernel.PolicyPort.Subnets. They are native, so all
// that the kernel does differently is to send redirects, for hosts that are on
// one link anyway.
func (v *view) subnets(slot int, survey kernel.Survey) map[netip.Prefix]bool {
	if !v.proxies[slot] {
		return nil
	}
	subnets := map[netip.Prefix]bool{}
	var outer netip.Prefix
	// A prefix comes before those inside it.
	for _, prefix := range survey.Prefixes {
		p := v.byIndex[survey.Links[prefix]]
		switch inside := outer.Overlaps(prefix); {
		case p != nil && p.Slot == slot && !prefix.Overlaps(v.box.Range):
			if subnets[prefix] = true; !inside {
				outer = prefix
			}
		case inside:
			subnets[prefix] = false
		}
	}
	return subnets
}

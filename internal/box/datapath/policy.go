package datapath

import (
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
)

// policies returns our rules and routes. Unless serving, they are only those
// that stay beside a program that persists.
func (d *Datapath) policies(serving bool) (all []kernel.Policy) {
	for _, f := range d.families {
		all = append(all, d.policy(f, serving))
	}
	return all
}

func (d *Datapath) policy(f *family, serving bool) kernel.Policy {
	policy := kernel.Policy{Locators: f.locators, Unguarded: d.options.Box.IsBorder()}
	if serving {
		policy.ICMP, policy.Lanes, policy.OnePass = d.slow.icmp, laneRoutes(d.Exits.Lanes(), f.index), d.slow.onePass
	}
	v := d.view.Load()
	for slot := range v.ports {
		policy.Ports = append(policy.Ports, kernel.PolicyPort{TUNName: tunName(slot)})
	}
	for _, p := range v.all {
		port := kernel.PolicyPort{Name: p.Name, TUNName: tunName(p.Slot)}
		if p.Enabled {
			port.Index = p.Index
		}
		if p.Carrier != "" {
			policy.Ports[p.Slot].Riders = append(policy.Ports[p.Slot].Riders, port)
			continue
		}
		if serving && p.Slot < len(d.slow.tuns) {
			port.TUN = d.slow.tuns[p.Slot]
		}
		if serving && f.index == ipv4 {
			port.Subnets = v.subnets(p.Slot, f.survey)
		}
		if d.choices()[p.Index].InDriver || d.inherited[p.Program] {
			port.Program = p.Program
		}
		policy.Ports[p.Slot] = port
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
		case p != nil && p.Slot == slot && !prefix.Overlaps(v.boxes[ipv4].Range):
			if subnets[prefix] = true; !inside {
				outer = prefix
			}
		case inside:
			subnets[prefix] = false
		}
	}
	return subnets
}

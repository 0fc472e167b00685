package ports

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/transit"
)

// surveyTransit reads what the kernel's forwarding path does on this machine.
func (m *Machine) surveyTransit() {
	m.Transit = transit.Survey(m.hasIPv6(), m.isLocal)
	rules, err := kernel.OtherRules(m.hasIPv6())
	m.Transit.Unreadable = cmp.Or(m.Transit.Unreadable, err)
	m.Rules = slices.DeleteFunc(rules, func(r kernel.Rule) bool {
		forOthers := r.From != "" && !m.isPort(r.From) || r.Source.IsSingleIP() && m.isLocal(r.Source.Addr())
		return (forOthers || m.guardsLocators(r)) && !r.Inverted
	})
}

// guardsLocators reports whether a rule is only for translated packets that the box
// has not taken, such as the guide's blackhole for the time when no box runs.
func (m *Machine) guardsLocators(r kernel.Rule) bool {
	return r.Priority > kernel.LastPriority && slices.ContainsFunc(m.ranges, func(locators netip.Prefix) bool {
		return locators.Overlaps(r.Destination) && r.Destination.Bits() >= locators.Bits()
	})
}

func (m *Machine) isLocal(a netip.Addr) bool {
	has := func(p netip.Prefix) bool { return p.Addr() == a }
	return slices.ContainsFunc(m.links, func(l kernel.Link) bool {
		return slices.ContainsFunc(l.Addresses, has) || slices.ContainsFunc(l.Addresses6, has)
	})
}

// netfilterObstacles finds what only the kernel's own forwarding path enforces.
func (m *Machine) netfilterObstacles() (found []Obstacle) {
	const remove = "remove it if it is not meant for transit traffic"
	var f Findings
	for _, job := range m.Transit.Jobs {
		f.Add(Warning, "filters", "the fast path takes packets past %s", job).Advise(remove)
	}
	if err := m.Transit.Unreadable; err != nil && len(f) == 0 {
		f.Add(Warning, "filters", "the fast path might take packets past a firewall (%v)", err).
			Advise("run the box in the group root (systemd: SupplementaryGroups=root)")
	}
	at := slices.IndexFunc(m.Rules, m.divertsTransit)
	if at >= 0 {
		f.Add(Warning, "rules", "the fast path takes packets past %v", m.Rules[at]).Advise("give it `iif lo` if it is not meant for transit traffic")
	}
	for _, finding := range f {
		found = append(found, Obstacle{Finding: finding, Limit: TUN})
	}
	return found
}

// divertsTransit reports whether a rule can give a transit packet another route than
// the box would. A rule for marked packets can only if a tc filter may mark them:
// netfilter's rules keep the box off the fast path by themselves.
func (m *Machine) divertsTransit(r kernel.Rule) bool {
	if r.Main || r.Inverted || r.Mark&r.Mask == 0 {
		return !r.Main
	}
	return slices.ContainsFunc(m.Ports, func(p Port) bool {
		found, err := kernel.ReadAttachment(p.Index)
		return p.Index != 0 && (err != nil || found.Shared())
	})
}

// WantsOnePass reports whether the machine does something to transit packets for
// which they should cross netfilter and the routing rules once, plain. fast says
// whether the box has a BPF program.
func (m *Machine) WantsOnePass(fast bool) bool {
	switch {
	case m.Transit.TwoPasses != "", fast && m.Insists() && m.KernelPath == "":
		return false
	case len(m.Transit.Jobs) > 0, m.Transit.Unreadable != nil:
		return true
	}
	// On TUN without one pass, a rule ahead of ours would take packets past the box.
	return slices.ContainsFunc(m.Rules, func(r kernel.Rule) bool { return m.divertsTransit(r) || r.Main })
}

// examineTransit says how the kernel's path honors what the machine does, and warns
// of what it cannot honor.
func (m *Machine) examineTransit(f *Findings, fast bool) {
	s, onePass := m.Transit, m.WantsOnePass(fast)
	var needs []string
	at := slices.IndexFunc(m.Rules, m.divertsTransit)
	if at >= 0 {
		needs = append(needs, m.Rules[at].String())
	} else {
		f.Add(Fine, "rules", "no other routing rule applies to transit traffic")
	}
	switch {
	case onePass:
		f.Add(Fine, "netfilter", "a transit packet crosses netfilter and the routing rules once, plain, between its real ports")
	case s.TwoPasses != "":
		f.Add(Note, "netfilter", "%s names a link of the box, so a transit packet crosses netfilter twice", s.TwoPasses)
		for _, job := range append(needs, s.NAT, s.IPsec) {
			if job != "" {
				f.Add(Warning, "netfilter", "%s needs packets to cross the kernel once, but %s names a link of the box", job, s.TwoPasses).
					Advise("write those rules with the ports' own names, as on a router without a box")
			}
		}
	}
	if s.SourceLookup != "" {
		f.Add(Warning, "netfilter", "%s checks sources against the kernel's routes, and these lack the box's table", s.SourceLookup).
			Advise("limit that check to ports whose sources the kernel has routes to, or use rp_filter")
	}
	if s.Flowtable != "" {
		f.Add(Warning, "netfilter", "%s forwards a flow by the kernel's routes at its start, and these lack the box's table", s.Flowtable).
			Advise("remove its `flow add`, unless the box has no exits and the kernel has a default by the core port")
	}
}

package ports

import (
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/translate"
)

// netfilterObstacles finds what only the kernel's own forwarding path enforces.
func (m *Machine) netfilterObstacles() (found []Obstacle) {
	var f Findings
	filter, err := kernel.TransitFilter(m.hasIPv6())
	if filter != "" {
		f.Add(Warning, "filters", "the fast path takes packets past %s", filter).Advise("remove it if it is not meant for transit traffic")
	} else if err != nil {
		f.Add(Warning, "filters", "the fast path might take packets past a firewall (%v)", err).
			Advise("run the box in the group root (systemd: SupplementaryGroups=root)")
	}
	for _, p := range m.Ports {
		if p.Side == translate.Edge && p.StrictSource && p.Carrier == "" {
			f.Add(Warning, p.Name, "the fast path does not enforce the strict rp_filter of %s", p.Name).
				Advise("set it to 2 if you do not rely on it").Run(sysctl(p.Name, "rp_filter", "2")...)
		}
	}
	for _, finding := range f {
		found = append(found, Obstacle{Finding: finding, Limit: TUN})
	}
	return found
}

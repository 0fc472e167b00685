package ports

import (
	"fmt"
	"slices"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
)

const endWithContinue = "end its actions with `continue`, as in `action mirred egress mirror dev tap0 continue` or `police ... conform-exceed drop/continue`"

// trafficControlObstacles finds the operator's qdiscs, filters and tcx programs.
// XDP bypasses all of them. The tc hook runs after those on ingress and sends
// through those on egress, on the port and on the links below it.
func (m *Machine) trafficControlObstacles() (found []Obstacle) {
	var indexes []int
	for i := range m.Ports {
		for _, l := range m.withMembers(&m.Ports[i]) {
			indexes = append(indexes, l.Index)
		}
	}
	var err error
	m.trafficControl, err = kernel.ReadTrafficControl(indexes)
	if err != nil {
		return []Obstacle{{Finding: Finding{Subject: "filters", Text: fmt.Sprintf("XDP might take packets past tc filters (%v)", err)}, Limit: TC}}
	}
	for i := range m.Ports {
		p := &m.Ports[i]
		found = slices.Concat(found, m.bypassedByXDP(p), m.bypassedByTC(p))
	}
	return found
}

// withMembers returns a port's link and, for a bond, its members.
func (m *Machine) withMembers(p *Port) []kernel.Link {
	switch {
	case p.Index == 0:
		return nil
	case p.Kind == "bond":
		return append(m.members(p), p.Link)
	}
	return []kernel.Link{p.Link}
}

func (m *Machine) bypassedByXDP(p *Port) (found []Obstacle) {
	if !p.mayRunXDP() {
		return nil
	}
	for _, l := range m.withMembers(p) {
		tc := m.trafficControl[l.Index]
		if tc.Qdisc != "" {
			found = append(found, obstacle(p, TC, "", "XDP would take packets past the %s qdisc of %s", tc.Qdisc, l.Name))
		}
		if len(tc.Ingress) > 0 {
			found = append(found, obstacle(p, TC, "", "XDP would take packets past the tc ingress filters of %s, such as %s", l.Name, tc.Ingress[0].Name))
		}
		if len(tc.Egress) > 0 {
			found = append(found, obstacle(p, TC, "", "XDP would take packets past the tc egress filters of %s, such as %s", l.Name, tc.Egress[0].Name))
		}
	}
	return found
}

// bypassedByTC finds the ingress filters that the box's filter cannot run after: those
// with a later priority, and those that pass no packet on to the next filter.
func (m *Machine) bypassedByTC(p *Port) (found []Obstacle) {
	for _, filter := range m.trafficControl[p.Index].Ingress {
		switch {
		case filter.AfterOurs:
			found = append(found, obstacle(p, TUN, "give it a priority below 65000", "the fast path takes packets past %s on %s", filter.Name, p.Name))
		case filter.Verdict == kernel.Accepts && filter.MatchesAll && !m.Insists():
			found = append(found, obstacle(p, TUN, endWithContinue, "%s on %s accepts every packet before the box's program sees it", filter.Name, p.Name))
		}
	}
	return found
}

// FilteredFirst reports whether a filter with this verdict runs before the box's
// program on some port that is on the tc hook.
func (m *Machine) FilteredFirst(choices map[int]Choice, verdict kernel.Verdict) bool {
	for index, c := range choices {
		if c.Hook == TC && slices.ContainsFunc(m.trafficControl[index].Ingress, func(f kernel.Filter) bool { return f.Verdict == verdict }) {
			return true
		}
	}
	return false
}

// examineTC is for a port on the tc hook. Packets that a filter accepts there
// are still forwarded rightly, but by the daemon.
func (m *Machine) examineTC(f *Findings, p *Port) {
	tc := m.trafficControl[p.Index]
	for _, filter := range tc.Ingress {
		switch filter.Verdict {
		case kernel.Accepts:
			f.Add(Warning, p.Name, "%s on %s accepts packets before the box's program sees them, so they take TUN, which stops with the daemon", filter.Name, p.Name).
				Advise(endWithContinue)
		case kernel.ProgramDecides:
			f.Add(Note, p.Name, "%s on %s runs before the box's program, and the packets that it accepts take TUN", filter.Name, p.Name).
				Advise("have it return TC_ACT_UNSPEC (TCX_NEXT) for the packets that it lets through")
		case kernel.Continues:
		}
	}
	if !tc.TCX && len(tc.Ingress) == 0 {
		f.Add(Note, p.Name, "this kernel has no tcx, so the box gives %s a clsact qdisc, beside which `tc qdisc add ... ingress` fails", p.Name).
			Advise("add the ingress qdisc before the box starts, or skip that step and use `tc filter add dev " + p.Name + " ingress`")
	}
}

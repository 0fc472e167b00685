package ports

import (
	"fmt"
	"slices"
)

// Obstacle is something that the machine does to transit traffic and that a
// fast hook would bypass.
//
// With box.datapath auto, a port leaves the hooks that are faster than Limit for
// as long as the obstacle is there. If box.datapath names a hook, the port stays
// on it and the Finding becomes a warning.
type Obstacle struct {
	// Finding says what would be bypassed, and gives the remedy. Its Level is
	// set by Examine.
	Finding
	// Port is the name of the port that it concerns, or "" for every port.
	Port string
	// Limit is the fastest hook that honors it.
	Limit Hook
}

// surveys look for obstacles. To add a reason for a port to leave a hook, add a
// function here: the running box, `status` and `doctor` all go by this list.
// Each runs once a second and after the kernel announces a change, so it must
// be cheap.
var surveys = []func(*Machine) []Obstacle{
	(*Machine).netfilterObstacles,
	(*Machine).trafficControlObstacles,
	(*Machine).vlanObstacles,
}

// Survey looks for obstacles, and returns the machine.
func (m *Machine) Survey() *Machine {
	m.surveyTransit()
	if m.box.Datapath == string(TUN) {
		return m
	}
	for _, survey := range surveys {
		m.obstacles = append(m.obstacles, survey(m)...)
	}
	return m
}

// obstacle returns one whose subject is a port.
func obstacle(p *Port, limit Hook, advice, format string, args ...any) Obstacle {
	return Obstacle{Finding{Subject: p.Name, Text: fmt.Sprintf(format, args...), Advice: advice}, p.Name, limit}
}

// concerns reports whether an obstacle applies to a port. One that keeps a
// configured port off every fast hook applies to the macvlans on it too.
func (o *Obstacle) concerns(p *Port) bool {
	return o.Port == "" || o.Port == p.Name || o.Port == p.Carrier && o.Limit == TUN
}

// honor slows a port's choice down until it bypasses no obstacle.
func (m *Machine) honor(p *Port, c Choice) Choice {
	for _, o := range m.obstacles {
		if o.concerns(p) && c.Hook.fasterThan(o.Limit) && !m.Insists() {
			c.Hook, c.Reason = o.Limit, o.String()
		}
	}
	return c
}

// examineObstacles warns of each obstacle that some port bypasses, and notes
// the others.
func (m *Machine) examineObstacles(f *Findings, choices map[int]Choice) {
	for _, o := range m.obstacles {
		bypassed := slices.ContainsFunc(m.Ports, func(p Port) bool { return o.concerns(&p) && choices[p.Index].Hook.fasterThan(o.Limit) })
		found := o.Finding
		switch {
		case bypassed && found.Advice == "":
			found.Level, found.Advice = Warning, "set box.datapath to auto"
		case bypassed:
			found.Level, found.Advice = Warning, found.Advice+"; or set box.datapath to auto"
		case o.Port == "":
			found.Level, found.Text = Note, fmt.Sprintf("%s, so the box runs on %s", o.Text, o.Limit)
		default:
			found.Level, found.Text = Note, fmt.Sprintf("%s, so %s stays off %s", o.Text, o.Port, o.Limit.faster())
		}
		*f = append(*f, found)
	}
	if len(m.obstacles) == 0 && m.KernelPath == "" {
		f.Add(Fine, "filters", "no firewall, NAT, IPsec policy, tc filter or qdisc applies to transit traffic")
	}
}

func (m *Machine) vlanObstacles() (found []Obstacle) {
	for i := range m.Ports {
		p := &m.Ports[i]
		for _, l := range m.links {
			if p.mayRunXDP() && l.Parent == p.Index && l.Kind == "vlan" {
				found = append(found, obstacle(p, TC, "", "%s carries the VLAN %s, and XDP cannot see a tag that the driver strips", p.Name, l.Name))
				break
			}
		}
	}
	return found
}

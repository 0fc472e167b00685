package ports

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
)

// Plan holds the ports' hooks over time.
type Plan struct {
	// Foreign returns an error if the link's XDP program is not a box's.
	Foreign func(kernel.Link) error
	// Choices is by interface index.
	Choices map[int]Choice
	refused map[int]Refusal
}

// Update chooses for the ports that are new. Attaching or detaching XDP resets
// some links, so it chooses again only where a port cannot suffer from that.
func (p *Plan) Update(m *Machine) {
	before := p.Choices
	p.Choices = map[int]Choice{}
	for i := range m.Ports {
		port := &m.Ports[i]
		if port.Index == 0 {
			continue
		}
		choice, known := before[port.Index]
		if !known || choice.Hook == TC && (!port.Up || m.onVeth(port)) {
			if port.Program != 0 {
				if err := p.Foreign(port.Link); err != nil {
					p.Refuse(port.Index, XDP, err)
				}
			}
			choice = m.Choose(port, p.refused[port.Index])
		}
		p.Choices[port.Index] = choice
	}
	maps.DeleteFunc(p.refused, func(index int, _ Refusal) bool { return p.Choices[index].Hook == "" })
}

// Refuse rules a hook out for a port, which the next Update then chooses for
// again. It reports whether that is news.
func (p *Plan) Refuse(index int, hook Hook, why error) bool {
	before := p.refused[index]
	after := before
	if hook == XDP {
		after.XDP = cmp.Or(after.XDP, why.Error())
	} else {
		after.TC = cmp.Or(after.TC, why.Error())
	}
	if p.refused == nil {
		p.refused = map[int]Refusal{}
	}
	if p.refused[index] = after; p.Choices[index].Hook == hook {
		delete(p.Choices, index)
	}
	return after != before
}

// Check returns an error if a configured port lacks the hook that box.datapath
// insists on, or if no port has a fast one.
func (p *Plan) Check(m *Machine) error {
	var first error
	fast := false
	for _, port := range m.Ports {
		c := p.Choices[port.Index]
		switch {
		case port.Carrier != "" || port.Index == 0:
		case m.Insists() && string(c.Hook) != m.box.Datapath:
			return fmt.Errorf("%s; use datapath: tun or, for the fastest that each port has, auto", c.Reason)
		case c.Hook != TUN:
			fast = true
		case first == nil:
			first = errors.New(c.Reason)
		}
	}
	if fast {
		return nil
	}
	return first
}

// pageMTU is about the largest MTU whose frames fit one page beside XDP's own
// needs. Above it they come in several buffers, of which the first may be
// empty, as on mlx5.
const pageMTU = 3400

// BackedByTC reports whether a port on XDP should have the program on its tc
// hook as well, for packets that only that one can forward.
func (p *Plan) BackedByTC(m *Machine, port *Port) bool {
	if p.refused[port.Index].TC != "" {
		return false
	}
	// A bond may come to receive on a member that the program does not know.
	return port.MTU > pageMTU || port.Kind == "bond" || slices.ContainsFunc(m.Ports, func(out Port) bool {
		features, known := m.Drivers[out.Index]
		hook := p.Choices[out.Index].Hook
		return hook == TC || hook == XDP && out.Up && known && !features.Transmits
	})
}

// Slowest returns the choice of the first configured port with the slowest
// hook, which is what the box as a whole is said to run on.
func (p *Plan) Slowest(m *Machine) Choice {
	order, slowest := []Hook{XDP, TC, TUN}, Choice{XDP, "every port supports native XDP"}
	for _, port := range m.Ports {
		if c := p.Choices[port.Index]; port.Carrier == "" && slices.Index(order, c.Hook) > slices.Index(order, slowest.Hook) {
			slowest = c
		}
	}
	if string(slowest.Hook) == m.box.Datapath {
		slowest.Reason = "box.datapath is " + m.box.Datapath
	}
	return slowest
}

// Insists reports whether box.datapath names a fast hook.
func (m *Machine) Insists() bool {
	return m.box.Datapath == string(XDP) || m.box.Datapath == string(TC)
}

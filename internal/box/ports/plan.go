package ports

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
)

// Plan holds each port's hook, and follows changes to the machine.
type Plan struct {
	// Foreign returns an error if the link's XDP program is not a box's.
	Foreign func(kernel.Link) error
	// Choices is by interface index, as are the other maps.
	Choices map[int]Choice
	// fastest is what each port could run if there were no obstacles.
	fastest map[int]Choice
	refused map[int]Refusal
}

// Update chooses each port's hook for the machine as it is now.
func (p *Plan) Update(m *Machine) {
	before := p.fastest
	p.fastest, p.Choices = map[int]Choice{}, map[int]Choice{}
	for i := range m.Ports {
		port := &m.Ports[i]
		if port.Index == 0 {
			continue
		}
		// Attaching or detaching XDP resets some links, so that is decided again
		// only where a port cannot suffer from it.
		fastest, known := before[port.Index]
		if !known || fastest.Hook == TC && (!port.Up || m.onVeth(port)) {
			if port.Program != 0 {
				if err := p.Foreign(port.Link); err != nil {
					p.Refuse(port.Index, XDP, err)
				}
			}
			fastest = m.fastest(port, p.refused[port.Index])
		}
		p.fastest[port.Index] = fastest
		choice := p.unlessRefused(port.Index, m.honor(port, fastest))
		if m.KernelPath != "" {
			choice.Hook, choice.Reason = TUN, m.KernelPath
		}
		p.Choices[port.Index] = choice
	}
	maps.DeleteFunc(p.refused, func(index int, _ Refusal) bool { return p.Choices[index].Hook == "" })
}

// unlessRefused moves a port from tc to TUN if the kernel has refused it that hook.
func (p *Plan) unlessRefused(index int, c Choice) Choice {
	refusal := p.refused[index].TC
	if c.Hook == TC && refusal != "" {
		c.Hook, c.Reason = TUN, c.Reason+"; "+refusal
	}
	return c
}

// Refuse rules a hook out for a port, from the next Update on. It reports false if the
// hook was ruled out already.
func (p *Plan) Refuse(index int, hook Hook, why error) bool {
	before := p.refused[index]
	after := before
	if hook == XDP {
		after.XDP = cmp.Or(after.XDP, why.Error())
		delete(p.fastest, index)
	} else {
		after.TC = cmp.Or(after.TC, why.Error())
	}
	if p.refused == nil {
		p.refused = map[int]Refusal{}
	}
	p.refused[index] = after
	return after != before
}

// RetryTC forgets the refusals of the tc hook. The kernel may have refused
// because of a qdisc that has changed since.
func (p *Plan) RetryTC() {
	for index, refusal := range p.refused {
		p.refused[index] = Refusal{XDP: refusal.XDP}
	}
}

// Check returns an error if a configured port cannot run the hook that
// box.datapath insists on, or if no port can ever run a fast one.
func (p *Plan) Check(m *Machine) error {
	var first error
	fast := false
	for _, port := range m.Ports {
		c := p.unlessRefused(port.Index, p.fastest[port.Index])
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
	slowest := Choice{Hook: XDP, Reason: "every port supports native XDP"}
	for _, port := range m.Ports {
		c := p.Choices[port.Index]
		if port.Carrier == "" && port.Index != 0 && slowest.Hook.fasterThan(c.Hook) {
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

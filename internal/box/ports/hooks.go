package ports

import (
	"fmt"
	"slices"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/linux"
)

// Hook is where a port's packets are handled.
type Hook string

// The hooks, which are also values of box.datapath.
const (
	XDP Hook = "xdp"
	TC  Hook = "tc"
	TUN Hook = "tun"
)

// fasterThan is false for a missing port, whose hook is empty.
func (h Hook) fasterThan(other Hook) bool {
	speed := map[Hook]int{TUN: 1, TC: 2, XDP: 3}
	return speed[h] > speed[other]
}

// faster names the hooks that are faster than a slow one.
func (h Hook) faster() string {
	if h == TC {
		return "xdp"
	}
	return "xdp and tc"
}

// Choice is a port's hook, and why it got no faster one.
type Choice struct {
	Hook   Hook
	Reason string
	// InDriver says that the XDP program is attached. While Hook is a slower one, the
	// program stays attached and passes every frame, because detaching it resets the link
	// on some NICs.
	InDriver bool
}

// Refusal holds the errors with which the kernel has refused a port's hooks.
type Refusal struct{ XDP, TC string }

// stacked are the kinds of link that never see a frame before the kernel has
// made a socket buffer of it.
var stacked = []string{"vlan", "bridge", "macvlan", "ipvlan", "team", "vxlan", "geneve", "gretap"}

// mayRunXDP reports whether a port is there, and of a kind that can have native XDP.
func (p *Port) mayRunXDP() bool { return p.MAC != nil && !slices.Contains(stacked, p.Kind) }

// fastest returns the fastest hook that a port could run if there were no obstacles. With
// box.datapath xdp, a problem that is only a warning does not rule XDP out.
func (m *Machine) fastest(p *Port, refused Refusal) Choice {
	if p.MAC == nil {
		return Choice{Hook: TUN, Reason: p.Name + " is not an Ethernet interface"}
	}
	why := m.againstXDP(p, refused)
	if why != "" {
		return Choice{Hook: TC, Reason: why}
	}
	return Choice{Hook: XDP, Reason: "its driver has native XDP", InDriver: true}
}

func (m *Machine) againstXDP(p *Port, refused Refusal) string {
	f, known := m.Drivers[p.Index]
	switch {
	case m.box.Datapath == string(TC):
		return "box.datapath is tc"
	case p.Carrier != "":
		return fmt.Sprintf("%s is a macvlan on %s", p.Name, p.Carrier)
	case refused.XDP != "":
		return refused.XDP
	case known && !f.Redirects, slices.Contains(stacked, p.Kind):
		return fmt.Sprintf("the driver of %s (%s) cannot forward with native XDP", p.Name, p.Kind)
	case m.box.Datapath == string(XDP):
		return ""
	case !known && m.onVeth(p):
		return fmt.Sprintf("this kernel does not say whether the peer of %s takes XDP frames", p.Name)
	case !f.Transmits && m.onVeth(p):
		// A physical port's driver may offer to transmit only once it runs a program.
		return fmt.Sprintf("the peer of %s would drop XDP frames, having neither GRO on nor a program", p.Name)
	}
	return ""
}

// members returns the links that a bond or bridge is made of.
func (m *Machine) members(p *Port) []kernel.Link {
	return slices.DeleteFunc(slices.Clone(m.links), func(l kernel.Link) bool { return p.Index == 0 || l.Master != p.Index })
}

// Receivers returns the members of a bond on which its frames arrive.
func (m *Machine) Receivers(p *Port) (indexes []int) {
	for _, l := range m.members(p) {
		if p.Kind == "bond" && !l.Standby {
			indexes = append(indexes, l.Index)
		}
	}
	return indexes
}

// hardware returns the links whose drivers run a port's XDP program.
func (m *Machine) hardware(p *Port) []kernel.Link {
	if p.Kind == "bond" {
		return m.members(p)
	}
	return []kernel.Link{p.Link}
}

func (m *Machine) onVeth(p *Port) bool {
	return slices.ContainsFunc(m.hardware(p), func(l kernel.Link) bool { return l.Kind == "veth" })
}

// Virtual reports whether a port's peer may hand it unfinished checksums.
func (m *Machine) Virtual(p *Port) bool {
	return slices.ContainsFunc(m.hardware(p), func(l kernel.Link) bool {
		return l.Kind == "veth" || l.Kind == "tuntap" || slices.Contains([]string{"virtio_net", "vif", "hv_netvsc", "vmxnet3"}, linux.Driver(l.Name))
	})
}

package ports

import (
	"fmt"
	"slices"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
)

// Hook is where a port's packets are handled.
type Hook string

// The hooks, which are also values of box.datapath.
const (
	XDP Hook = "xdp"
	TC  Hook = "tc"
	TUN Hook = "tun"
)

// Choice is a port's hook, and why it got no faster one.
type Choice struct {
	Hook   Hook
	Reason string
}

// Refusal holds the errors with which the kernel has refused a port's hooks.
type Refusal struct{ XDP, TC string }

// stacked are the kinds of link that never see a frame before the kernel has
// made a socket buffer of it.
var stacked = []string{"vlan", "bridge", "macvlan", "ipvlan", "team", "vxlan", "geneve", "gretap"}

// Choose returns the fastest hook that serves a port rightly. With box.datapath
// xdp it puts up with what would only be a warning.
func (m *Machine) Choose(p *Port, refused Refusal) Choice {
	if p.MAC == nil {
		return Choice{TUN, p.Name + " is not an Ethernet interface"}
	}
	why := m.againstXDP(p, refused)
	switch {
	case why == "":
		return Choice{XDP, "its driver has native XDP"}
	case refused.TC != "":
		return Choice{TUN, why + "; " + refused.TC}
	}
	return Choice{TC, why}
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
	if vlan := m.vlanOn(p); vlan != "" {
		return fmt.Sprintf("%s carries the VLAN %s, and XDP cannot see a tag that the driver strips", p.Name, vlan)
	}
	if filters, err := kernel.ReadFilters(p.Index); err != nil {
		return fmt.Sprintf("XDP might take packets past tc filters (%v)", err)
	} else if filters.Others > 0 {
		return fmt.Sprintf("XDP would take packets past the tc ingress filters of %s", p.Name)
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
		return l.Kind == "veth" || l.Kind == "tuntap" || slices.Contains([]string{"virtio_net", "vif", "hv_netvsc", "vmxnet3"}, kernel.Driver(l.Name))
	})
}

func (m *Machine) vlanOn(p *Port) string {
	if at := slices.IndexFunc(m.links, func(l kernel.Link) bool { return p.Index != 0 && l.Parent == p.Index && l.Kind == "vlan" }); at >= 0 {
		return m.links[at].Name
	}
	return ""
}

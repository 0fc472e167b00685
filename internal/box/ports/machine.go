package ports

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/transit"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/linux"
	"github.com/asnfwd/asnfwd/translate"
)

// Machine is what bears on a box's ports at one moment.
type Machine struct {
	Ports []Port
	// Drivers holds what the ports' drivers can do, by interface index. A port
	// is missing if the kernel cannot say.
	Drivers map[int]kernel.XDPFeatures
	// KernelPath, unless empty, is the reason why every port must be on TUN
	// whatever box.datapath says.
	KernelPath string
	// Transit is what the kernel's forwarding path does, and Rules are the operator's
	// routing rules that may apply to transit traffic. Survey fills in both.
	Transit transit.Setup
	Rules   []kernel.Rule

	// Survey fills in these two.
	obstacles      []Obstacle
	trafficControl map[int]kernel.TrafficControl

	box   config.Box
	links []kernel.Link
	// widest is the packet logic of the family that adds most to a packet.
	widest translate.Box
	// ranges has the locator range of each family.
	ranges []netip.Prefix
}

// Inspect looks at the ports among some links. logic has the packet logic of
// each family that is on, IPv6 last.
func Inspect(box config.Box, links []kernel.Link, logic []translate.Box) *Machine {
	m := &Machine{Ports: Find(box, links), Drivers: map[int]kernel.XDPFeatures{}, box: box, links: links, widest: logic[len(logic)-1]}
	for _, family := range logic {
		m.ranges = append(m.ranges, family.Range)
	}
	for _, p := range m.Ports {
		if p.Index == 0 || box.Datapath == string(TUN) || slices.Contains(stacked, p.Kind) {
			continue
		}
		if features, err := kernel.ReadXDPFeatures(p.Index); err == nil {
			m.Drivers[p.Index] = features
		}
	}
	return m
}

func (m *Machine) hasIPv6() bool { return m.widest.Range.Addr().Is6() }

// Examine checks the ports and the machine's settings. choices has the ports'
// hooks, and is empty on TUN.
func (m *Machine) Examine(choices map[int]Choice) (f Findings) {
	f = m.ExamineNames()
	for i := range m.Ports {
		p := &m.Ports[i]
		m.examinePort(&f, p)
		switch choices[p.Index].Hook {
		case XDP:
			m.examineXDP(&f, p)
		case TC:
			m.examineTC(&f, p)
		case TUN:
		}
		m.examineDrivers(&f, p, choices[p.Index])
	}
	for _, l := range m.links {
		if l.Forwarding && len(l.Addresses) > 0 && l.Name != "lo" && !l.InVRF && !IsOwn(l) && !m.isPort(l.Name) {
			m.examineOther(&f, l)
		}
	}
	m.examineMTU(&f)
	m.examineLocal(&f)
	f = append(f, m.ExamineIPv6()...)
	m.examineTransit(&f, len(choices) > 0)
	if len(choices) > 0 {
		m.examineObstacles(&f, choices)
	}
	return f
}

func (m *Machine) isPort(name string) bool {
	return slices.ContainsFunc(m.Ports, func(p Port) bool { return p.Name == name })
}

func sysctl(link, setting, value string) []string {
	// Slashes, as the name of a VLAN may have a dot.
	return []string{"sysctl", "net/ipv4/conf/" + link + "/" + setting + "=" + value}
}

func (m *Machine) examinePort(f *Findings, p *Port) {
	switch err := p.Check(m.links); {
	case p.Index == 0: // ExamineNames has it.
	case err != nil:
		f.Add(Warning, p.Name, "%v", err)
	case !p.Enabled && p.Pattern != "": // A pattern also matches spare interfaces.
		f.Add(Note, p.Name, "%s: %s is down", p.Key(), p.Name)
	case !p.Up && p.Carrier == "": // VRRP keeps the backup's macvlan down
		down := f.Add(Warning, p.Name, "%s: %s is down", p.Key(), p.Name)
		if p.Enabled {
			down.Advise("check its cable")
		} else {
			down.Run("ip", "link", "set", "dev", p.Name, "up")
		}
	case !p.Forwarding:
		off := f.Add(Warning, p.Name, "forwarding is off on %s, so nothing passes through it", p.Name)
		off.Run("sysctl", "net.ipv4.ip_forward=1")
		if slices.ContainsFunc(m.links, func(l kernel.Link) bool { return l.Name == "lo" && l.Forwarding }) {
			// That is set already, and setting it again would change nothing.
			off.Run(sysctl(p.Name, "forwarding", "1")...)
		}
	case p.ProxyARP:
		f.Add(Note, p.Name, "%s answers ARP for every address outside its own subnets", p.Name)
	}
}

// resetting are drivers that are known to restart their queues, and some of
// them the link, when a program is attached or detached.
var resetting = []string{"ixgbe", "ixgbevf", "i40e", "ice", "igb", "igc", "mlx4_en", "mlx5_core", "bnxt_en", "ena"}

func (m *Machine) examineXDP(f *Findings, p *Port) {
	if features, known := m.Drivers[p.Index]; known && !features.Transmits && m.onVeth(p) {
		f.Add(Warning, p.Name, "the peer of %s would drop XDP frames, so what leaves by it takes a slower path", p.Name).
			Advise("with both ends up, turn GRO off and on at the peer (`ethtool -K PEER gro on`)")
	} else if known && !features.Transmits && p.Up && p.Program != 0 {
		f.Add(Note, p.Name, "the driver of %s does not send XDP frames, so what leaves by it is handled on the tc hook", p.Name)
	}
}

// driverOf is linux.Driver. Tests replace it, as no lab has a physical NIC.
var driverOf = linux.Driver

// examineDrivers looks for the known habits of a port's NICs.
func (m *Machine) examineDrivers(f *Findings, p *Port, c Choice) {
	for _, l := range m.hardware(p) {
		driver := driverOf(l.Name)
		if driver == "i40e" && p.Side == translate.Core && m.HasTransport() && m.box.Transport.UsesLLDP() {
			f.Add(Note, p.Name, "the firmware of %s (i40e, Intel X710) has an LLDP agent that by default consumes the frames by which %v finds its neighbors", l.Name, m.box.Transport).
				Advise("turn the agent off").Run("ethtool", "--set-priv-flags", l.Name, "disable-fw-lldp", "on")
		}
		if c.InDriver && slices.Contains(resetting, driver) && !m.box.Persist {
			f.Add(Note, p.Name, "the driver of %s (%s) may reset the link whenever the box starts or stops", l.Name, driver).
				Advise("drain the box before its first start, and set box.persist")
		}
	}
}

// examineOther looks at a link that forwards and is no port.
func (m *Machine) examineOther(f *Findings, l kernel.Link) {
	// The kernel looks such a source up by our rule for the port.
	if l.StrictSource {
		f.Add(Warning, l.Name, "strict rp_filter on %s, which is not a port, drops what it forwards to one", l.Name).
			Advise("make it a port, or set its rp_filter to 2").Run(sysctl(l.Name, "rp_filter", "2")...)
	}
	for _, p := range m.Ports {
		shares := slices.ContainsFunc(p.Addresses, func(subnet netip.Prefix) bool { return slices.ContainsFunc(l.Addresses, subnet.Overlaps) })
		switch {
		case l.Parent == 0 || p.Carrier != "":
		case shares:
			f.Add(Warning, l.Name, "%s has an address on the subnet of %s and is not a port, so hosts that send to it bypass the box", l.Name, p.Name).
				Advise("add it to " + p.Key())
		case l.Parent == p.Index:
			f.Add(Note, l.Name, "%s is on %s and is not a port, so its packets are not translated", l.Name, p.Name)
		}
	}
}

// ExamineMTU is the part of Examine about the room for the outer header.
func (m *Machine) ExamineMTU() (f Findings) {
	m.examineMTU(&f)
	return f
}

func (m *Machine) examineMTU(f *Findings) {
	edge, core, narrowest := 0, m.box.CoreMTU, ""
	for _, p := range m.Ports {
		if p.Side == translate.Edge {
			edge = max(edge, p.MTU)
		} else if p.Index != 0 && p.Carrier == "" && (core == 0 || p.MTU < core) {
			core, narrowest = p.MTU, p.Name
		}
	}
	const ethernet = 1500
	edge = cmp.Or(edge, ethernet)
	needed := edge + m.widest.Overhead()
	if m.HasTransport() {
		needed = edge + m.box.Transport.Overhead()
	}
	// A host without edge ports tells its own sockets how much room there is.
	if core == 0 || len(m.box.Edge) == 0 {
		return
	} else if core >= needed {
		f.Add(Fine, "mtu", "the core MTU of %d has room to translate a packet of %d bytes", core, edge)
		return
	}
	small := f.Add(Warning, "mtu", "the core MTU of %d leaves no room to translate a packet of %d bytes, so hosts must send smaller ones", core, edge).
		Advise(fmt.Sprintf("raise it to %d throughout the core, or set box.clamp_mss for hosts that filter ICMP", needed))
	if narrowest != "" {
		small.Run("ip", "link", "set", "dev", narrowest, "mtu", fmt.Sprint(needed))
	}
}

// HasTransport reports whether a config.Transport carries packets across the core.
func (m *Machine) HasTransport() bool { return m.box.Transport != nil }

package ports

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/linux"
)

// Physical interfaces, which no lab has. No link of the machine has these indexes.
const (
	nic0 = 1<<30 + iota
	nic1
	vlan
)

func physical(more ...kernel.Link) *Machine {
	mac := net.HardwareAddr{2, 0, 0, 0, 0, 1}
	links := append([]kernel.Link{
		{Name: "eth0", Index: nic0, Kind: "device", MAC: mac, MTU: 1500, Up: true},
		{Name: "eth1", Index: nic1, Kind: "device", MAC: mac, MTU: 1520, Up: true},
	}, more...)
	box := config.Box{Edge: []string{"eth0"}, Core: []string{"eth1"}, Datapath: "auto"}
	native := kernel.XDPFeatures{Redirects: true, Transmits: true}
	m := &Machine{Ports: Find(box, links), Drivers: map[int]kernel.XDPFeatures{nic0: native, nic1: native}, box: box, links: links}
	m.obstacles = m.vlanObstacles()
	return m
}

// hooksOf shows a port on XDP that is backed by tc as xdp+tc.
func hooksOf(p *Plan, m *Machine) string {
	p.Update(m)
	var hooks []string
	for _, port := range m.Ports {
		hook := p.Choices[port.Index].Hook
		if hook == XDP && p.BackedByTC(m, &port) {
			hook += "+tc"
		}
		hooks = append(hooks, string(hook))
	}
	return fmt.Sprint(strings.Join(hooks, " "), ": ", p.Slowest(m).Hook)
}

func TestHooksOfPhysicalPorts(t *testing.T) {
	tagged := kernel.Link{Name: "eth0.5", Index: vlan, Kind: "vlan", Parent: nic0}
	with := func(change func(*Machine)) *Machine {
		m := physical()
		change(m)
		return m
	}
	for name, c := range map[string]struct {
		machine *Machine
		want    string
	}{
		"plain":                 {physical(), "xdp xdp: xdp"},
		"a jumbo MTU":           {with(func(m *Machine) { m.Ports[1].MTU = 9000 }), "xdp xdp+tc: xdp"},
		"no native XDP":         {with(func(m *Machine) { m.Drivers[nic0] = kernel.XDPFeatures{} }), "tc xdp+tc: tc"},
		"sends no XDP frames":   {with(func(m *Machine) { m.Drivers[nic1] = kernel.XDPFeatures{Redirects: true} }), "xdp+tc xdp+tc: xdp"},
		"an old kernel":         {with(func(m *Machine) { clear(m.Drivers) }), "xdp xdp: xdp"},
		"a VLAN on a port":      {physical(tagged), "tc xdp+tc: tc"},
		"a macvlan on the port": {physical(kernel.Link{Name: "vrrp", Index: vlan, Kind: "macvlan", Parent: nic0, MAC: net.HardwareAddr{0, 0, 0x5e, 0, 1, 1}}), "xdp+tc xdp+tc tc: xdp"},
	} {
		got := hooksOf(&Plan{}, c.machine)
		if got != c.want {
			t.Errorf("%s: %s, want %s", name, got, c.want)
		}
	}
}

func TestALinkThatIsUpIsNeverReset(t *testing.T) {
	plain, tagged := physical(), physical(kernel.Link{Name: "eth0.5", Index: vlan, Kind: "vlan", Parent: nic0})
	held, incapable := physical(), physical()
	held.KernelPath, incapable.Drivers[nic0] = "a firewall", kernel.XDPFeatures{}
	p := &Plan{}
	for _, step := range []struct {
		machine *Machine
		want    string
	}{{tagged, "tc xdp+tc: tc"}, {plain, "xdp xdp: xdp"}, {held, "tun tun: tun"}, {tagged, "tc xdp+tc: tc"}, {plain, "xdp xdp: xdp"}} {
		got := hooksOf(p, step.machine)
		if got != step.want || !p.Choices[nic0].InDriver {
			t.Errorf("got %s with %+v, want %s and the program in the driver", got, p.Choices[nic0], step.want)
		}
	}
	p = &Plan{}
	before, after := hooksOf(p, incapable), hooksOf(p, plain)
	if before != after {
		t.Errorf("%s became %s", before, after)
	}
}

func TestTheMembersOfABondCount(t *testing.T) {
	m := physical(kernel.Link{Name: "member", Index: vlan, Kind: "device", Master: nic1})
	m.Ports[1].Kind = "bond"
	m.trafficControl = map[int]kernel.TrafficControl{vlan: {Qdisc: "tbf"}}
	m.obstacles = m.bypassedByXDP(&m.Ports[1])
	p := &Plan{}
	got := hooksOf(p, m)
	if got != "xdp+tc tc: tc" || !strings.Contains(p.Slowest(m).Reason, "tbf qdisc of member") {
		t.Errorf("%s, because %s", got, p.Slowest(m).Reason)
	}
}

type lldpTransport struct{}

func (lldpTransport) String() string { return "the fabric" }
func (lldpTransport) Overhead() int  { return 16 }
func (lldpTransport) UsesLLDP() bool { return true }

func TestAnX710OnAFabricPortIsPointedOut(t *testing.T) {
	driverOf = func(string) string { return "i40e" }
	t.Cleanup(func() { driverOf = linux.Driver })
	for transport, want := range map[config.Transport]string{nil: "", lldpTransport{}: "ethtool --set-priv-flags eth1 disable-fw-lldp on"} {
		m := physical()
		m.box.Transport = transport
		var found Findings
		got := ""
		for i := range m.Ports {
			m.examineDrivers(&found, &m.Ports[i], Choice{Hook: TC})
		}
		for _, f := range found {
			got += f.Command
		}
		if got != want {
			t.Errorf("with the transport %v the remedy is %q, want %q", transport, got, want)
		}
	}
}

func TestRefusalsLeadDownToTUN(t *testing.T) {
	p, m := &Plan{}, physical()
	p.Update(m)
	for _, step := range []struct {
		index int
		hook  Hook
		want  string
	}{{nic0, XDP, "tc xdp+tc: tc"}, {nic1, TC, "tc xdp: tc"}, {nic0, TC, "tun xdp: tun"}, {nic1, XDP, "tun tun: tun"}} {
		why := errors.New("no " + string(step.hook))
		if err := p.Check(m); err != nil || !p.Refuse(step.index, step.hook, why) || p.Refuse(step.index, step.hook, why) {
			t.Errorf("before %s: a refusal is news once, and Check gave %v", step.want, err)
		}
		got := hooksOf(p, m)
		if got != step.want {
			t.Errorf("got %s, want %s", got, step.want)
		}
	}
	if err := p.Check(m); err == nil || err.Error() != "no xdp; no tc" {
		t.Errorf("Check gave %v", err)
	}
}

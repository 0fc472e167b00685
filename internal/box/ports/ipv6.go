package ports

import (
	"errors"
	"fmt"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/translate"
)

// leastCoreMTU6 fits a translated packet of 1280 bytes, IPv6's minimum MTU. No host can be
// asked to send smaller ones.
const leastCoreMTU6 = translate.MinMTU6 + translate.MaxHeadroom

// CheckIPv6 says why the machine cannot run a box with IPv6 on, if it cannot.
func CheckIPv6() error {
	switch kernel.Setting6("default", "disable_ipv6") {
	case "":
		return errors.New("locator_prefix6: this kernel has no IPv6; boot it without ipv6.disable=1, or remove the key")
	case "0":
		return nil
	}
	return errors.New("locator_prefix6: new interfaces get no IPv6, and the box's own need it; run `sysctl net.ipv6.conf.default.disable_ipv6=0` (docker: --sysctl)")
}

// ExamineIPv6 finds what keeps the ports from carrying IPv6, if that is on.
func (m *Machine) ExamineIPv6() (f Findings) {
	if !m.hasIPv6() {
		return nil
	}
	const narrow = "too narrow for IPv6, whose packets of 1280 bytes need %d once translated and are dropped"
	mtu := m.box.CoreMTU
	if mtu != 0 && mtu < leastCoreMTU6 {
		f.Add(Warning, "mtu", "box.core_mtu: %d is "+narrow, mtu, leastCoreMTU6).Advise("widen the core")
	}
	forwarding := kernel.Setting6("all", "forwarding") != "0"
	if !forwarding {
		f.Add(Warning, "ipv6", "IPv6 forwarding is off, so none passes through the box").Run("sysctl", "net.ipv6.conf.all.forwarding=1")
	}
	for _, p := range m.Ports {
		switch {
		case p.Index == 0 || p.Carrier != "":
		case p.Side == translate.Core && p.MTU < leastCoreMTU6:
			f.Add(Warning, p.Name, "box.core: %s has an MTU of %d, "+narrow, p.Name, p.MTU, leastCoreMTU6).
				Advise("raise it at both ends").Run("ip", "link", "set", "dev", p.Name, "mtu", fmt.Sprint(leastCoreMTU6))
		case kernel.Setting6(p.Name, "disable_ipv6") == "1":
			f.Add(Warning, p.Name, "%s: IPv6 is disabled on %s", p.Key(), p.Name).Run("sysctl", "net/ipv6/conf/"+p.Name+"/disable_ipv6=0")
		case forwarding && kernel.Setting6(p.Name, "forwarding") == "0":
			// The kernel forwards by the setting for all links, but bpf_fib_lookup goes by the port's.
			f.Add(Warning, p.Name, "%s has its own IPv6 forwarding off, so the kernel gives the fast path no routes and its IPv6 packets take TUN", p.Name).
				Run("sysctl", "net/ipv6/conf/"+p.Name+"/forwarding=1")
		}
	}
	return f
}

package ports

import (
	"errors"
	"fmt"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/daemon/config"
	"github.com/asnfwd/asnfwd/translate"
)

// leastCoreMTU6 carries the packet that no IPv6 host can be asked to shorten.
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

// WarningsIPv6 lists what keeps the ports from carrying IPv6 as they should.
func WarningsIPv6(box config.Box, all []Port) (warnings []string) {
	warn := func(format string, args ...any) { warnings = append(warnings, fmt.Sprintf(format, args...)) }
	const narrow = "too narrow for IPv6, whose packets of 1280 bytes need %d once translated and are dropped"
	if box.CoreMTU != 0 && box.CoreMTU < leastCoreMTU6 {
		warn("box.core_mtu: %d is "+narrow+"; widen the core", box.CoreMTU, leastCoreMTU6)
	}
	forwarding := kernel.Setting6("all", "forwarding") != "0"
	if !forwarding {
		warn("IPv6 forwarding is off, so none passes through the box; run `sysctl net.ipv6.conf.all.forwarding=1`")
	}
	for _, p := range all {
		switch {
		case p.Index == 0 || p.Carrier != "":
		case p.Side == translate.Core && p.MTU < leastCoreMTU6:
			warn("box.core: %s has an MTU of %d, "+narrow+"; run `ip link set %[1]s mtu %[3]d` or more, at both ends", p.Name, p.MTU, leastCoreMTU6)
		case kernel.Setting6(p.Name, "disable_ipv6") == "1":
			warn("%s: IPv6 is disabled on %s; run `sysctl net/ipv6/conf/%[2]s/disable_ipv6=0`", p.Key(), p.Name)
		}
	}
	return warnings
}

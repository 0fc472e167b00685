package config

import (
	"cmp"
	"slices"

	"github.com/asnfwd/asnfwd/translate"
)

// NeedsRestart returns the keys that differ between the running configuration
// and the next one and that a reload cannot apply. A reload does apply
// bgp.neighbors, box.static, box.native, box.firewall, log_level, costs, capacities and all of route_server.
func NeedsRestart(running, next *Config) []string {
	var changed []string
	note := func(key string, differs bool) {
		if differs {
			changed = append(changed, key)
		}
	}
	note("name", running.Name != next.Name && running.RouterID == next.RouterID)
	note("asn", running.ASN != next.ASN)
	note("router_id", running.RouterID != next.RouterID)
	note("locator_prefix", running.Range != next.Range)
	note("locator_prefix6", running.Range6 != next.Range6)
	note("control_socket", running.ControlSocket != next.ControlSocket)
	note("state_dir", running.StateDir != next.StateDir)
	note("http", running.HTTP != next.HTTP)
	note("http_page", running.HTTPPage != next.HTTPPage)
	note("log_format", running.LogFormat != next.LogFormat)
	note("bgp.listen", running.BGP.Listen != next.BGP.Listen)
	note("bgp.startup_wait", running.BGP.StartupWait != next.BGP.StartupWait)
	note("bgp.restart_time", running.BGP.RestartTime != next.BGP.RestartTime)
	note("bgp.stale_time", running.BGP.StaleTime != next.BGP.StaleTime)
	note("route_server", (running.RouteServer == nil) != (next.RouteServer == nil))
	note("box", (running.Box == nil) != (next.Box == nil))
	note("relay", (running.Relay == nil) != (next.Relay == nil))
	if a, b := running.Relay, next.Relay; a != nil && b != nil {
		note("relay.ports", !slices.Equal(a.Ports, b.Ports))
		note("relay.datapath", a.Datapath != b.Datapath)
	}
	if a, b := running.Box, next.Box; a != nil && b != nil {
		note("box.edge", !samePorts(a.Edge, b.Edge))
		note("box.core", !samePorts(a.Core, b.Core))
		note("box.format", a.Format != b.Format)
		note("box.protocol", a.Protocol != b.Protocol)
		note("box.port", cmp.Or(a.Port, translate.DefaultPort) != cmp.Or(b.Port, translate.DefaultPort))
		note("box.datapath", a.Datapath != b.Datapath)
		note("box.core_mtu", a.CoreMTU != b.CoreMTU)
		note("box.clamp_mss", a.ClampMSS != b.ClampMSS)
		note("box.carry", !slices.Equal(a.Carry, b.Carry))
		note("box.persist", a.Persist != b.Persist)
		note("box.probe_interval", a.ProbeInterval != b.ProbeInterval)
	}
	return changed
}

func samePorts(a, b []string) bool {
	return slices.Equal(slices.Sorted(slices.Values(a)), slices.Sorted(slices.Values(b)))
}

package config

import (
	"cmp"
	"slices"

	"github.com/asnfwd/asnfwd/translate"
)

// NeedsRestart returns the keys that differ between the running configuration
// and the next one and that a reload cannot apply.
func NeedsRestart(running, next *Config) []string {
	var changed []string
	compare := func(key string, differs bool) {
		if differs {
			changed = append(changed, key)
		}
	}
	compare("name", running.Name != next.Name && running.RouterID == next.RouterID)
	compare("asn", running.ASN != next.ASN)
	compare("router_id", running.RouterID != next.RouterID)
	compare("locator_prefix", running.Range != next.Range)
	compare("locator_prefix6", running.Range6 != next.Range6)
	compare("control_socket", running.ControlSocket != next.ControlSocket)
	compare("state_dir", running.StateDir != next.StateDir)
	compare("http", running.HTTP != next.HTTP)
	compare("log_format", running.LogFormat != next.LogFormat)
	compare("bgp.listen", running.BGP.Listen != next.BGP.Listen)
	compare("bgp.startup_wait", running.BGP.StartupWait != next.BGP.StartupWait)
	compare("bgp.restart_time", running.BGP.RestartTime != next.BGP.RestartTime)
	compare("bgp.stale_time", running.BGP.StaleTime != next.BGP.StaleTime)
	compare("route_server", (running.RouteServer == nil) != (next.RouteServer == nil))
	compare("box", (running.Box == nil) != (next.Box == nil))
	a, b := running.Box, next.Box
	if a != nil && b != nil {
		// A border has other defaults, and a transport numbers the core ports when it starts.
		compare("box.core", a.IsBorder() != b.IsBorder() || a.Transport != nil && !samePorts(a.Core, b.Core))
		compare("box.format", a.Format != b.Format)
		compare("box.protocol", a.Protocol != b.Protocol)
		compare("box.port", cmp.Or(a.Port, translate.DefaultPort) != cmp.Or(b.Port, translate.DefaultPort))
		compare("box.datapath", a.Datapath != b.Datapath)
		compare("box.core_mtu", a.CoreMTU != b.CoreMTU)
		compare("box.clamp_mss", a.ClampMSS != b.ClampMSS)
		compare("box.persist", a.Persist != b.Persist)
		compare("box.probe_interval", a.ProbeInterval != b.ProbeInterval)
	}
	for _, s := range running.sections {
		if fixed, ok := s.(Fixed); ok {
			changed = append(changed, fixed.NeedsRestart(next)...)
		}
	}
	return changed
}

func samePorts(a, b []string) bool {
	return slices.Equal(slices.Sorted(slices.Values(a)), slices.Sorted(slices.Values(b)))
}

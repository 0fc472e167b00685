package fabric

import (
	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/fabric/node"
)

// checkPorts reports whether a node's ports are there.
func checkPorts(cfg *config.Config) (err error) {
	relay := settingsOf(cfg).Relay
	if relay != nil {
		_, err = node.CheckPorts("relay.ports", relay.Ports)
	} else if hasFabricBox(cfg) {
		_, err = node.CheckPorts("box.core", cfg.Box.Core)
	}
	return err
}

func diagnose(cfg *config.Config, d *datapath.Diagnosis) {
	relay := settingsOf(cfg).Relay
	if relay == nil {
		return
	}
	if err := checkPorts(cfg); err != nil {
		d.Healthy = false
		d.Findings.Add(ports.Fault, "relay", "%v", err)
		return
	}
	d.Datapath = relay.Datapath
	d.Findings.Add(ports.Fine, "relay", "its ports are there; `asnfwd status` says which datapath they get")
}

// cleanup removes what a node left in the kernel.
func cleanup(cfg *config.Config) error {
	switch {
	case settingsOf(cfg).Relay != nil:
		return node.CleanupRelay(cfg.StateDir)
	case cfg.Box != nil:
		return node.RemoveUplink()
	}
	return nil
}

package datapath

import (
	"slices"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/onepass"
	"github.com/asnfwd/asnfwd/internal/box/ports"
)

const startingOnePass = "NAT, routing rules and filters that name two ports are not honored until the kernel has NFQUEUE, secmarks and the netdev egress hook (Linux 5.16)"

// setOnePass turns the path of package onepass on or off, as the machine needs it. Its
// nftables tables are created before the routing rules that rely on them, and removed
// after those rules.
func (d *Datapath) setOnePass() error {
	m, before := d.machine, d.slow.onePass
	var wanted *kernel.OnePass
	var failed error
	if m.WantsOnePass(d.fast != nil) {
		failed = d.slow.path.Set(d.onePassConfig())
		if failed == nil {
			wanted = &kernel.OnePass{Others: m.Rules, Strict: slices.ContainsFunc(m.Ports, func(p ports.Port) bool { return p.StrictSource })}
		}
	}
	d.note(startingOnePass, failed)
	d.slow.onePass = wanted
	d.shared.OnePass.Store(wanted != nil)
	if before.Equal(wanted) {
		return nil
	}
	err := kernel.Install(d.policies(true)...)
	if wanted == nil {
		d.slow.path.Stop()
	}
	d.shared.LocatorLanes.Reinstall()
	return err
}

func (d *Datapath) onePassConfig() onepass.Config {
	m := d.machine
	c := onepass.Config{
		Rules: m.Rules, NAT: m.Transit.NAT != "" || m.Transit.Unreadable != nil, Rewrites: m.Transit.Rewrites, Flowtable: m.Transit.Flowtable != "",
		ClampMSS: d.options.Box.ClampMSS,
	}
	for _, f := range d.families {
		c.Ranges = append(c.Ranges, f.locators)
	}
	for _, p := range m.Ports {
		if p.Index != 0 {
			c.Ports = append(c.Ports, onepass.Port{Name: p.Name, Index: p.Index, Slot: p.Slot, MTU: p.MTU, Side: p.Side, MAC: p.MAC, Bridge: p.Kind == "bridge"})
		}
	}
	return c
}

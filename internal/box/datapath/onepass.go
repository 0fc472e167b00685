package datapath

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/onepass"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/box/tun"
	"github.com/asnfwd/asnfwd/translate"
)

const startingOnePass = "NAT, routing rules and filters that name two ports are not honored until the kernel has NFQUEUE, secmarks and the netdev egress hook (Linux 5.16)"

// setOnePass turns the path of package onepass on or off, as the machine needs it.
// Its tables are there before the rules that rely on them, and until those are gone.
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
	d.slow.isOnePass.Store(wanted != nil)
	if before.Equal(wanted) {
		return nil
	}
	err := kernel.Install(d.policies(true)...)
	if wanted == nil {
		d.slow.path.Stop()
	}
	d.slow.locatorLanes.Reinstall()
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

// Admit is part of onepass.Worker.
func (w *worker) Admit(slot int, packet []byte, packets int) bool {
	w.d.slow.queued[slot].Add(uint64(packets))
	allowed := w.sourceAllowed(slot, packet)
	if !allowed {
		w.Count(dropReversePath, packets)
	}
	return allowed
}

// PlainMark is part of onepass.Worker.
func (w *worker) PlainMark(r *translate.Result) uint32 {
	if r.Verdict == translate.ToExit {
		return (*w.d.lanes.Load())[r.Via].mark
	}
	_, destination := tun.Addresses(r.Packet)
	way := w.lookup(destination)
	if way.side == translate.Nowhere {
		w.count(translate.DropNoRoute) // and the kernel tells the source
	}
	if way.specific {
		return cmp.Or(way.mark, kernel.MarkByRoute)
	}
	return kernel.MarkByDefault
}

// LocatorMark is part of onepass.Worker.
func (w *worker) LocatorMark(locator netip.Addr) uint32 {
	way, box := w.lookup(locator), &w.boxes[w.family.index]
	if way.side != translate.Core || way.mixed {
		return 0
	}
	if way.lane == 0 {
		hops := w.router.Route(locator).Hops
		for i, hop := range hops {
			if p := w.view.byIndex[hop.Link]; p != nil && p.ARP && !hop.Gateway.IsValid() {
				hops[i].Gateway = locator
			}
		}
		mtu := kernel.LeastMTU(int(way.mtu), box.CoreMTU) - box.Overhead()
		if locator.Is6() {
			mtu = max(mtu, translate.MinMTU6)
		}
		if len(hops) > 0 {
			way.lane = w.d.slow.locatorLanes.Mark(locator, hops, mtu)
		}
	}
	return way.lane
}

package worker

import (
	"cmp"
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/tun"
	"github.com/asnfwd/asnfwd/translate"
)

// Admit is part of onepass.Worker.
func (w *Worker) Admit(slot int, packet []byte, packets int) bool {
	w.shared.Queued[slot].Add(uint64(packets))
	allowed := w.sourceAllowed(slot, packet)
	if !allowed {
		w.Count(translate.DropReversePath, packets)
	}
	return allowed
}

// PlainMark is part of onepass.Worker.
func (w *Worker) PlainMark(r *translate.Result) uint32 {
	if r.Verdict == translate.ToExit {
		return (*w.shared.Lanes.Load())[r.Via].mark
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
func (w *Worker) LocatorMark(locator netip.Addr) uint32 {
	way, box := w.lookup(locator), &w.boxes[w.family.index]
	if way.side != translate.Core || way.mixed {
		return 0
	}
	if way.lane == 0 {
		hops := w.router.Route(locator).Hops
		for i, hop := range hops {
			p := w.view.byIndex[hop.Link]
			if p != nil && p.ARP && !hop.Gateway.IsValid() {
				hops[i].Gateway = locator
			}
		}
		mtu := kernel.LeastMTU(int(way.mtu), box.CoreMTU) - box.Overhead()
		if locator.Is6() {
			mtu = max(mtu, translate.MinMTU6)
		}
		if len(hops) > 0 {
			way.lane = w.shared.LocatorLanes.Mark(locator, hops, mtu)
		}
	}
	return way.lane
}

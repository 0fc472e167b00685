package worker

import (
	"encoding/binary"
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/translate"
)

const cacheBits = 15

// routeCache remembers the kernel's answers for one worker, and is that
// worker's translate.Kernel.
type routeCache struct {
	router   *kernel.Router
	view     *View
	epoch    uint32
	families []*Family
	// fruitless counts the route lookups that found no route, and counted is the epoch in
	// which it did so.
	fruitless, counted uint32
	// ways is allocated at the first lookup. Where XDP forwards, most workers never make
	// one.
	ways *[1 << cacheBits]way
}

// way is what a worker needs of a route.
type way struct {
	address [2]uint64
	epoch   uint32
	// mark is the packet mark that makes the kernel forward by a route of this kind.
	mark uint32
	// lane is the mark of worker.LocatorMark, or 0 until that is asked.
	lane uint32
	mtu  uint16
	// specific is set unless the route is a default.
	specific bool
	// side is Core if any next hop is on a core port, and mixed is then set
	// unless all are.
	side  translate.Side
	mixed bool
	// discard is set, with side Nowhere, for a blackhole, unreachable or prohibit route.
	discard bool
	// ports has the portBit of each next hop.
	ports uint64
}

// portBit places a port in a set. Past 64 ports, some share a bit.
func portBit(slot int) uint64 { return 1 << (slot % 64) }

func (v *View) portBits(hops []kernel.Hop) (set uint64) {
	for _, hop := range hops {
		p := v.byIndex[hop.Link]
		if p != nil {
			set |= portBit(p.Slot)
		}
	}
	return set
}

// Local is part of translate.Kernel.
func (c *routeCache) Local(a netip.Addr) bool { return c.view.local[a] }

// Route is part of translate.Kernel.
func (c *routeCache) Route(a netip.Addr) (translate.Side, int) {
	w := c.lookup(a)
	return w.side, int(w.mtu)
}

func (c *routeCache) lookup(a netip.Addr) *way {
	const golden = 0x9e3779b97f4a7c15
	if c.ways == nil {
		c.ways = new([1 << cacheBits]way)
	}
	bytes := a.As16()
	key := [2]uint64{binary.BigEndian.Uint64(bytes[:]), binary.BigEndian.Uint64(bytes[8:])}
	w := &c.ways[(key[0]*golden>>16^key[1])*golden>>(64-cacheBits)]
	// The box gets no notification of new BGP routes. So a cached "no route" is looked up
	// again, unless there is a flood of such packets.
	known := w.address == key && w.epoch == c.epoch
	if known && (w.side != translate.Nowhere || c.flooded()) {
		return w
	}
	*w = way{discard: true}
	if !c.discarded(a) {
		*w = c.view.wayOf(a, c.router.Route(a))
		if w.side == translate.Nowhere {
			c.fruitless++
		}
	}
	w.address, w.epoch = key, c.epoch
	return w
}

// flooded reports whether so many packets of this epoch had no route that asking the
// kernel about each would delay the packets that have one.
func (c *routeCache) flooded() bool {
	const patience = 100
	if c.counted != c.epoch {
		c.counted, c.fruitless = c.epoch, 0
	}
	return c.fruitless >= patience
}

// discarded reports whether an address is under a null route, so that a flood across such
// a prefix needs no route lookups. The kernel still routes the packet, in case it has a
// longer BGP route.
func (c *routeCache) discarded(a netip.Addr) bool {
	d := c.families[familyOf(a)].discards.Load()
	return d != nil && (d.Whole || c.flooded()) && !c.view.inRange(a) && d.Hold(a)
}

func (v *View) wayOf(a netip.Addr, r kernel.Route) (w way) {
	if r.Local {
		return way{side: translate.Other}
	}
	mtu := 0xffff
	if r.MTU != 0 {
		mtu = min(mtu, r.MTU)
	}
	for _, hop := range r.Hops {
		if w.side != translate.Core {
			w.side = v.SideOf(hop.Link)
		}
		p := v.byIndex[hop.Link]
		if p != nil {
			mtu = min(mtu, p.MTU)
		}
	}
	w.mtu, w.mixed, w.ports = uint16(mtu), !v.LeadsToCore(r), v.portBits(r.Hops)
	w.specific, w.discard = r.Bits > 0 || r.Discard, r.Discard
	switch {
	case !r.Main || r.Bits == 0 || !v.inRange(a):
	case r.Bits == a.BitLen():
		w.mark = kernel.MarkHostRoute
	default:
		w.mark = kernel.MarkNoDefault
	}
	return w
}

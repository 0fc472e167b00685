package datapath

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/translate"
)

const cacheBits = 15

// routeCache remembers the kernel's answers for one worker, and is that
// worker's translate.Kernel.
type routeCache struct {
	router *kernel.Router
	view   *view
	epoch  uint32
	ways   [1 << cacheBits]way
}

// way is what a worker needs of a route.
type way struct {
	address, epoch uint32
	// mark holds the kernel to a route like this one.
	mark uint32
	mtu  uint16
	// side is Core if any next hop is on a core port, and mixed is then set
	// unless all are.
	side  translate.Side
	mixed bool
	// ports has the portBit of each next hop.
	ports uint64
}

// portBit places a port in a set. Past 64 ports, some share a bit.
func portBit(index int, v *view) uint64 {
	at := slices.IndexFunc(v.ports, func(p port) bool { return p.Index == index })
	if at < 0 {
		return 0
	}
	return 1 << (at % 64)
}

// Local is part of translate.Kernel.
func (c *routeCache) Local(a netip.Addr) bool { return c.view.local[a] }

// Route is part of translate.Kernel.
func (c *routeCache) Route(a netip.Addr) (translate.Side, int) {
	w := c.lookup(a)
	return w.side, int(w.mtu)
}

func (c *routeCache) lookup(a netip.Addr) *way {
	bytes := a.As4()
	key := binary.BigEndian.Uint32(bytes[:])
	w := &c.ways[key*0x9e3779b1>>(32-cacheBits)]
	// The lack of a route is never trusted: we do not hear of new BGP routes.
	if w.address != key || w.epoch != c.epoch || w.side == translate.Nowhere {
		*w = c.view.wayOf(a, c.router.Route(a))
		w.address, w.epoch = key, c.epoch
	}
	return w
}

func (v *view) wayOf(a netip.Addr, r kernel.Route) (w way) {
	if r.Local {
		return way{side: translate.Other}
	}
	mtu := 0xffff
	if r.MTU != 0 {
		mtu = min(mtu, r.MTU)
	}
	for _, hop := range r.Hops {
		if w.side != translate.Core {
			w.side = v.sideOf(hop.Link)
		}
		if p := v.byIndex[hop.Link]; p != nil {
			mtu = min(mtu, p.MTU)
			w.ports |= portBit(hop.Link, v)
		}
	}
	w.mtu, w.mixed = uint16(mtu), !v.leadsToCore(r)
	switch {
	case !r.Main || r.Bits == 0 || !v.box.Range.Contains(a):
	case r.Bits == 32:
		w.mark = kernel.MarkHostRoute
	default:
		w.mark = kernel.MarkNoDefault
	}
	return w
}

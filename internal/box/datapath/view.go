package datapath

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/box/worker"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/translate"
)

// view is the links at one moment, and the settings that follow from them. It
// never changes once made.
type view struct {
	// View is the part that the workers read.
	*worker.View
	links []kernel.Link
	box   config.Box
	// ports are the configured ones by slot, and one in a vacant slot has no name.
	// all lacks those, and has the riders.
	slots      ports.Slots
	ports, all []ports.Port
	byIndex    map[int]*ports.Port
	// local holds the addresses that the machine takes packets for.
	local map[netip.Addr]bool
	// proxies holds the slots of the ports that may answer ARP by proxy.
	proxies map[int]bool
	// coreMTU is that of the narrowest core port, or box.core_mtu if less.
	coreMTU int
	// boxes has one for each family that is on. They lack their Table and Kernel.
	boxes []translate.Box
}

// newView keeps ports in the slots that they had.
func newView(o Options, links []kernel.Link, slots ports.Slots) *view {
	v := &view{
		links: links, box: o.Box, all: ports.Find(o.Box, links), byIndex: map[int]*ports.Port{}, local: map[netip.Addr]bool{}, coreMTU: o.Box.CoreMTU,
		boxes: []translate.Box{o.Box.Logic(o.Range)},
	}
	if o.ipv6() {
		v.boxes = append(v.boxes, o.Box.Logic(o.Range6))
	}
	for i := range v.boxes {
		v.boxes[i].CoreMTU = o.Box.CoreMTU
	}
	v.slots = slots.Assign(v.all)
	for slot := range v.slots {
		v.ports = append(v.ports, ports.Port{Side: translate.Edge, Slot: slot})
	}
	v.proxies = answering(v.all)
	for i := range v.all {
		p := &v.all[i]
		if p.Carrier == "" {
			v.ports[p.Slot] = *p
		}
		if p.Index == 0 {
			continue
		}
		v.byIndex[p.Index] = p
		if p.Side == translate.Core && p.Carrier == "" && (v.coreMTU == 0 || p.MTU < v.coreMTU) {
			v.coreMTU = p.MTU
		}
	}
	tcpAndIPHeaders := [families]int{ipv4: 40, ipv6: 60}
	for i := range v.boxes {
		overhead := v.boxes[i].Overhead()
		if o.Box.Transport != nil {
			overhead = max(overhead, o.Box.Transport.Overhead())
		}
		if o.Box.ClampMSS && v.coreMTU != 0 {
			v.boxes[i].MSS = uint16(min(v.coreMTU-overhead-tcpAndIPHeaders[i], 0xffff))
		}
	}
	for _, l := range links {
		if l.InVRF {
			continue
		}
		for _, a := range l.Addresses {
			v.local[a.Addr()] = true
		}
		for _, a := range l.Broadcasts {
			v.local[a] = true
		}
		if o.ipv6() {
			v.addLocal6(l)
		}
	}
	v.View = worker.NewView(v.ports, v.byIndex, v.local, v.boxes)
	return v
}

// addLocal6 also adds the address that a subnet's routers share (RFC 4291
// section 2.6.1, RFC 6164).
func (v *view) addLocal6(l kernel.Link) {
	for _, a := range l.Addresses6 {
		v.local[a.Addr()] = true
		if a.Bits() < 127 {
			v.local[a.Masked().Addr()] = true
		}
	}
}

func (v *view) hasIPv6() bool { return len(v.boxes) > ipv6 }

func (v *view) localAddresses() []netip.Addr {
	return slices.SortedFunc(maps.Keys(v.local), netip.Addr.Compare)
}

package datapath

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/daemon/config"
	"github.com/asnfwd/asnfwd/translate"
)

// port is a configured port. While its link is missing, only Name is set.
type port struct {
	kernel.Link
	side translate.Side
}

// key is where the configuration names the port.
func (p *port) key() string {
	if p.side == translate.Edge {
		return "box.edge"
	}
	return "box.core"
}

// portsOf returns the edge ports, then the core ports.
func portsOf(box config.Box, links []kernel.Link) []port {
	var ports []port
	for i, name := range slices.Concat(box.Edge, box.Core) {
		p := port{kernel.Link{Name: name}, translate.Edge}
		if i >= len(box.Edge) {
			p.side = translate.Core
		}
		if at := slices.IndexFunc(links, func(l kernel.Link) bool { return l.Name == name }); at >= 0 {
			p.Link = links[at]
		}
		ports = append(ports, p)
	}
	return ports
}

// linkAt returns the link with an index, or the zero Link.
func linkAt(links []kernel.Link, index int) kernel.Link {
	if at := slices.IndexFunc(links, func(l kernel.Link) bool { return l.Index == index }); at >= 0 {
		return links[at]
	}
	return kernel.Link{}
}

// view is the links at one moment, and the settings that follow from them. It
// never changes once made.
type view struct {
	links   []kernel.Link
	ports   []port
	byIndex map[int]*port
	// local holds the addresses that the machine takes packets for.
	local map[netip.Addr]bool
	// coreMTU is that of the narrowest core port, or box.core_mtu if less.
	coreMTU int
	// box lacks its Table and Kernel.
	box translate.Box
}

func newView(o Options, links []kernel.Link) *view {
	v := &view{
		links: links, ports: portsOf(o.Box, links), byIndex: map[int]*port{}, local: map[netip.Addr]bool{}, coreMTU: o.Box.CoreMTU,
		box: translate.Box{Range: o.Range.Prefix(), Protocol: o.Box.Protocol, CoreMTU: o.Box.CoreMTU},
	}
	if o.Box.Format == "option" {
		v.box.Format = translate.Option
	}
	for i := range v.ports {
		p := &v.ports[i]
		if p.Index == 0 {
			continue
		}
		v.byIndex[p.Index] = p
		if p.side == translate.Core && (v.coreMTU == 0 || p.MTU < v.coreMTU) {
			v.coreMTU = p.MTU
		}
	}
	const tcpAndIPHeaders = 40
	if o.Box.ClampMSS && v.coreMTU != 0 {
		v.box.MSS = uint16(min(v.coreMTU-v.box.Format.Overhead()-tcpAndIPHeaders, 0xffff))
	}
	for _, l := range links {
		for _, a := range l.Addresses {
			v.local[a.Addr()] = true
		}
		for _, a := range l.Broadcasts {
			v.local[a] = true
		}
	}
	return v
}

func (v *view) localAddresses() []netip.Addr {
	return slices.SortedFunc(maps.Keys(v.local), netip.Addr.Compare)
}

func (v *view) sideOf(link int) translate.Side {
	if p := v.byIndex[link]; p != nil {
		return p.side
	}
	return translate.Other
}

// leadsToCore reports whether every next hop of a route is on a core port.
func (v *view) leadsToCore(r kernel.Route) bool {
	return len(r.Hops) > 0 && !slices.ContainsFunc(r.Hops, func(h kernel.Hop) bool { return v.sideOf(h.Link) != translate.Core })
}

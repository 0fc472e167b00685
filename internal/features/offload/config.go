package offload

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/offline/routerconfig"
)

const (
	defaultInterval = time.Minute
	// sflowPort is the one that IANA has for sFlow.
	sflowPort = 6343
	maxRoutes = 500_000
)

// settings are route_server.offload and each neighbor's offload.
type settings struct {
	Listen   netip.AddrPort
	Interval time.Duration
	Routers  []routerSettings
}

type routerSettings struct {
	Address netip.Addr
	// Exporters are the addresses that it sends flows from, besides Address.
	Exporters []netip.Addr
	Families  [wire.NumFamilies]familySettings
}

// familySettings have a Budget of 0 for a family that is not offloaded.
type familySettings struct {
	Budget int
	Exits  []netip.Prefix
	Box    netip.Addr
}

func (s *settings) Keys(c *config.Config) config.Keys {
	return config.Keys{
		// route_server.offload: How the route server learns the traffic of the routers that have an
		// `offload` section. Reloadable.
		"route_server.offload": s.readServer,
		// bgp.neighbors.offload: This section has the route server fill the router's table with the routes
		// that carry the most bytes. It needs iBGP. Default: off. Reloadable.
		"bgp.neighbors.offload": func(v config.Value) { s.readRouter(c, v) },
	}
}

func (s *settings) readServer(section config.Value) {
	if section.Off() {
		return
	}
	section.Section(config.Keys{
		// route_server.offload.listen: The UDP `ADDRESS:PORT` for the routers' sFlow, NetFlow 5 or 9, or IPFIX.
		// The port defaults to 6343. Default: off, and the boxes' samples alone count. Reloadable.
		"listen": func(v config.Value) {
			if !v.Off() {
				s.Listen = config.Parsed(v, parseListen)
			}
		},
		// route_server.offload.interval: The time between choices of routes. Routing changes do not wait
		// for it. Default: `60s`. Reloadable.
		"interval": func(v config.Value) { s.Interval = v.Duration(100*time.Millisecond, 24*time.Hour) },
	})
}

func parseListen(text string) (netip.AddrPort, error) {
	host, err := netip.ParseAddr(strings.Trim(text, "[]"))
	if err == nil {
		return netip.AddrPortFrom(host, sflowPort), nil
	}
	for _, start := range []string{"", "0.0.0.0", "0.0.0.0:"} {
		address, err := netip.ParseAddrPort(start + text)
		if err == nil && address.Port() != 0 {
			return address, nil
		}
	}
	return netip.AddrPort{}, fmt.Errorf("%s is not an address and a port; write it as in 0.0.0.0:6343", config.Quote(text))
}

func (s *settings) readRouter(c *config.Config, section config.Value) {
	if section.Off() {
		return
	}
	var r routerSettings
	section.Section(config.Keys{
		// bgp.neighbors.offload.routes: The most IPv4 offload routes that this route server may give the router.
		// Default: `0`. Reloadable.
		"routes": func(v config.Value) { r.Families[wire.IPv4].Budget = int(v.Number(0, maxRoutes)) },
		// bgp.neighbors.offload.routes6: The same for IPv6. Default: `0`. Reloadable.
		"routes6": func(v config.Value) { r.Families[wire.IPv6].Budget = int(v.Number(0, maxRoutes)) },
		// bgp.neighbors.offload.exits: The prefixes that hold the exits on the router's own links. Required.
		// Reloadable.
		"exits": func(v config.Value) {
			for _, word := range v.Words() {
				p := config.Parsed(word, config.ParsePrefix)
				f := &r.Families[wire.FamilyOf(p.Addr())]
				f.Exits = append(f.Exits, p)
			}
		},
		// bgp.neighbors.offload.box: The address of the box's edge port that the router's default route leads
		// to, or a list with one of each family. Required. Reloadable.
		"box": func(v config.Value) {
			for _, word := range v.Words() {
				r.setBox(c, word)
			}
		},
		// bgp.neighbors.offload.exporter: The addresses that the router sends its flows from, if that is not
		// its BGP address. Reloadable.
		"exporter": func(v config.Value) {
			for _, word := range v.Words() {
				r.Exporters = append(r.Exporters, config.Parsed(word, config.ParseAddress))
			}
		},
	})
	if section.Failed() || len(c.BGP.Neighbors) == 0 {
		return
	}
	n := c.Neighbor(section)
	r.Address = n.Address
	r.check(c, n, section)
	for _, other := range s.Routers {
		if slices.ContainsFunc(r.sources(), func(a netip.Addr) bool { return slices.Contains(other.sources(), a) }) {
			section.Failf("it shares an exporter address with %s, so their flows cannot be told apart", other.Address)
		}
	}
	s.Routers = append(s.Routers, r)
}

func (r *routerSettings) sources() []netip.Addr { return append(slices.Clip(r.Exporters), r.Address) }

func (r *routerSettings) setBox(c *config.Config, v config.Value) {
	a := config.Parsed(v, config.ParseAddress)
	f := &r.Families[wire.FamilyOf(a)]
	switch {
	case v.Failed():
	case f.Box.IsValid():
		v.Failf("%s is a second %v address; give one of each family, and let boxes that stand in for each other share it by VRRP", a, wire.FamilyOf(a))
	case !a.IsGlobalUnicast() && !a.IsLoopback() || c.RangeOf(a).Contains(a):
		v.Failf("%s cannot be a BGP next hop; give the global or private address of the box's edge port", a)
	}
	f.Box = a
}

func (r *routerSettings) check(c *config.Config, n config.Neighbor, section config.Value) {
	switch {
	case c.RouteServer == nil:
		section.Failf("needs a route_server section; it is the route server that chooses the routes")
	case !n.Core && !n.Feed:
		section.Failf("is for a router; give it to a neighbor with the role core or feed")
	case n.ASN != c.ASN:
		section.Failf("needs iBGP, since the routes win by LOCAL_PREF; this neighbor is in AS %d and we are in AS %d", n.ASN, c.ASN)
	case !section.Has("routes") && !section.Has("routes6"):
		section.Failf("no budget is given; add the room that the router has, as in \"routes: 16000\"")
	}
	for family := range wire.AllFamilies.All() {
		f, key := r.Families[family], [...]string{"routes", "routes6"}[family]
		switch {
		case f.Budget == 0:
		case family == wire.IPv6 && !c.IPv6():
			section.At(key).Failf("IPv6 is off; set locator_prefix6")
		case !n.Offered(wire.AllFamilies).Has(family):
			section.At(key).Failf("this neighbor's families leave out %v", family)
		case len(f.Exits) == 0:
			section.At("exits").Failf("%s needs an %v prefix in exits, which holds the exits on the router's own links", key, family)
		case !f.Box.IsValid():
			section.At("box").Failf("%s needs an %v address in box: the edge port that the router's default route leads to", key, family)
		case f.Box == n.Address:
			section.At("box").Failf("%s is the router itself; give the address of the box's edge port", f.Box)
		}
	}
}

// Notes are what `asnfwd check` says of offload.
func (s *settings) Notes(c *config.Config) (notes []string) {
	for _, r := range s.Routers {
		notes = append(notes, fmt.Sprintf("traffic that is offloaded to %s passes no box, so it meets no source check or firewall of ours; "+
			"the router also hides the offloaded prefixes from its BGP neighbors, so its customers need a default route or another speaker", r.Address))
		if slices.ContainsFunc(c.BGP.Neighbors, func(n config.Neighbor) bool { return n.Address == r.Address && n.Feed }) {
			notes = append(notes, fmt.Sprintf("%s is also a feed, so it gets offload routes only if it sends all its paths by ADD-PATH; `asnfwd router-config` prints that", r.Address))
		}
	}
	if len(s.Routers) == 0 && s.Listen.IsValid() {
		notes = append(notes, "route_server.offload listens for flows, but no neighbor has an offload section")
	}
	return notes
}

// configureRouter adds the offload rules to what `asnfwd router-config` prints.
func configureRouter(c *config.Config, session *routerconfig.Session) {
	s := config.SectionOf[settings](c)
	for _, r := range s.Routers {
		if r.Address != session.Local {
			continue
		}
		session.Offload = routerconfig.Offload{Collector: s.Listen}
		if r.Families[wire.IPv4].Budget > 0 {
			session.Offload.Box = r.Families[wire.IPv4].Box
		}
		if r.Families[wire.IPv6].Budget > 0 {
			session.Offload.Box6 = r.Families[wire.IPv6].Box
		}
	}
}

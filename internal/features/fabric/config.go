package fabric

import (
	"cmp"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/fabric/controller"
	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
	"github.com/asnfwd/asnfwd/internal/features/fabric/node"
)

// settings are the fabric's keys.
type settings struct {
	// Relay and Controller are nil while the daemon is not one.
	Relay      *relaySettings
	Controller *controller.Settings
	// BoxLinks describes a box's core ports.
	BoxLinks node.Links
}

func settingsOf(cfg *config.Config) *settings { return config.SectionOf[settings](cfg) }

// transport is the fabric as a box's datapath sees it.
type transport struct{ overhead int }

func (transport) String() string  { return "the fabric" }
func (t transport) Overhead() int { return t.overhead }
func (transport) UsesLLDP() bool  { return true }

// transports is by the value of box.format.
var transports = map[string]config.Transport{"key": transport{overhead: 16}, "stack": transport{overhead: 50}}

func hasFabricBox(c *config.Config) bool { return c.Box != nil && transports[c.Box.Format] != nil }

func (s *settings) Keys(c *config.Config) config.Keys {
	boxLinks := func(v config.Value) {
		if !hasFabricBox(c) {
			v.Failf("applies to a box in the fabric; remove it, or set the format to key or stack")
		}
	}
	return config.Keys{
		// relay: This section makes the daemon a relay in the fabric.
		"relay": func(v config.Value) { s.Relay = readRelay(v) },
		// route_server.fabric: This section makes the route server the controller of a fabric. Default: on if a
		// neighbor is a relay. Reloadable.
		"route_server.fabric": func(v config.Value) { s.Controller = readController(v) },
		// box.costs: In the fabric, the cost of each core port's link, as in `{eth1: 10}`. A link costs the higher
		// of its two ends. Default: 1 each. Reloadable.
		"box.costs": boxLinks,
		// box.capacity: In the fabric, the capacity of each core port's link, as in `{eth1: 10G}`. A link has the
		// lower of its two ends. Default: no limit. Reloadable.
		"box.capacity": boxLinks,
	}
}

func (s *settings) Complete(c *config.Config, top config.Value) {
	anyNeighbor := func(matches func(config.Neighbor) bool) bool { return slices.ContainsFunc(c.BGP.Neighbors, matches) }
	isNode, blamed := s.Relay != nil || hasFabricBox(c), top.At("box").At("format")
	if hasFabricBox(c) {
		if slices.ContainsFunc(c.Box.Core, config.IsPattern) {
			top.At("box").At("core").Failf("the fabric numbers a box's core ports, so it takes no patterns; name each port")
		}
		s.BoxLinks = readLinks(top.At("box"), "core", c.Box.Core)
		c.Box.VirtualCore, c.Box.Transport = append(c.Box.VirtualCore, node.Uplink), transports[c.Box.Format]
	}
	if s.Relay != nil {
		c.ExtraRoles, blamed = append(c.ExtraRoles, "relay"), top.At("relay")
	}
	if isNode {
		c.Name, c.FeedsMayBeEmpty = cmp.Or(c.Name, c.RouterID.String()), c.RouteServer == nil
	}
	server := top.At("route_server")
	switch {
	case s.Relay != nil && c.Box != nil:
		blamed.Failf("a machine is a box or a relay, not both; run one of them in a network namespace of its own")
	case c.RouteServer != nil && s.Controller == nil && (isNode || anyNeighbor(func(n config.Neighbor) bool { return n.Relay })):
		if server.Has("fabric") {
			server.At("fabric").Failf("is off, but the file names a relay or a box in the fabric; remove one of the two")
		}
		s.Controller = defaultController()
	case c.RouteServer == nil && isNode && !anyNeighbor(func(n config.Neighbor) bool { return n.ASN == c.ASN }):
		blamed.Failf("the fabric needs a controller; name a route server of our own AS under bgp.neighbors, with the role feed")
	}
	// The fabric has no use for origin locators, so only a router makes them worth having.
	if s.Controller != nil && !server.Has("locators") && !anyNeighbor(func(n config.Neighbor) bool { return n.Core || n.ExchangeLocators }) {
		c.RouteServer.ExitsOnly = true
	}
}

func (s *settings) NeedsRestart(next *config.Config) (keys []string) {
	before, after := s.Relay, settingsOf(next).Relay
	if before == nil && after == nil {
		return nil
	} else if before == nil || after == nil {
		return []string{"relay"}
	}
	if !slices.Equal(before.Ports, after.Ports) {
		keys = append(keys, "relay.ports")
	}
	if before.Datapath != after.Datapath {
		keys = append(keys, "relay.datapath")
	}
	return keys
}

// relaySettings is the relay section.
type relaySettings struct {
	Ports    []string // numbered from 1
	Datapath string   // auto, xdp or portable
	node.Links
}

func defaultController() *controller.Settings { return &controller.Settings{Paths: 1, Threshold: 0.8} }

func readRelay(section config.Value) *relaySettings {
	r := &relaySettings{Datapath: "auto"}
	later := func(config.Value) {}
	section.Section(config.Keys{
		// relay.ports: Up to 255 Ethernet interfaces toward boxes and other relays. They are numbered from 1 in
		// this order. Required.
		"ports": func(v config.Value) {
			// A repeat would shift the numbers of the ports after it.
			r.Ports = v.Ports(nil)
			if len(r.Ports) < len(v.Words()) {
				v.Failf("a port is named twice; name each once, in the order of their numbers")
			}
		},
		// relay.datapath: `auto`, `xdp`, or `portable`, which uses packet sockets and may also be written `tun`.
		// Default: `auto`.
		"datapath": func(v config.Value) {
			r.Datapath = strings.Replace(v.Choice("auto", "xdp", "portable", "tun"), "tun", "portable", 1)
		},
		// relay.costs: The cost of each port's link, as in `{eth1: 10}`. A link costs the higher of its two ends.
		// Default: 1 each. Reloadable.
		"costs": later,
		// relay.capacity: The capacity of each port's link, as in `{eth1: 10G}`. A link has the lower of its two
		// ends. Default: no limit. Reloadable.
		"capacity": later,
	})
	if len(r.Ports) == 0 {
		section.At("ports").Failf("no port; name the interfaces toward boxes and other relays, as in \"ports: [eth1, eth2]\"")
	}
	r.Links = readLinks(section, "ports", r.Ports)
	return r
}

// readLinks reads the costs and capacities of the ports that a key names.
func readLinks(section config.Value, portsKey string, ports []string) (l node.Links) {
	if len(ports) > label.MaxPorts {
		section.At(portsKey).Failf("there are %d ports, and a node of the fabric may have %d", len(ports), label.MaxPorts)
	}
	if section.Has("costs") {
		l.Costs = byPort(section.At("costs"), ports, "eth1: 10", func(v config.Value) int { return int(v.Number(1, label.MaxCost)) })
	}
	if section.Has("capacity") {
		l.Capacity = byPort(section.At("capacity"), ports, "eth1: 10G", func(v config.Value) float64 { return config.Parsed(v, config.ParseRate) })
	}
	return l
}

func byPort[T any](section config.Value, ports []string, example string, read func(config.Value) T) map[string]T {
	values := map[string]T{}
	section.Pairs(example, func(key, v config.Value) {
		port := key.Word()
		if _, twice := values[port]; twice {
			key.Failf("duplicate port %s; keep one value for it", config.Quote(port))
		} else if !slices.Contains(ports, port) {
			key.Failf("%s is not a port of the fabric; %sname one of %s", config.Quote(port), config.DidYouMean(port, ports), strings.Join(ports, ", "))
		}
		values[port] = read(v)
	})
	return values
}

func readController(section config.Value) *controller.Settings {
	f := defaultController()
	if section.Off() {
		return nil
	} else if section.On() {
		return f
	}
	section.Section(config.Keys{
		// route_server.fabric.paths: Flows are spread over up to this many of the cheapest paths, at most 8. The
		// paths need not cost the same. Default: `1`. Reloadable.
		"paths": func(v config.Value) { f.Paths = int(v.Number(1, label.MaxPaths)) },
		// route_server.fabric.threshold: The share of its capacity above which traffic is moved off a link.
		// Default: `80%`. Reloadable.
		"threshold": func(v config.Value) { f.Threshold = config.Parsed(v, config.ParseShare) },
		// route_server.fabric.slices: Named lists of nodes, as in `{red: [s1, s5, s2]}`. Two boxes exchange
		// traffic only over a slice that they share. Default: none. Reloadable.
		"slices": func(v config.Value) {
			v.Pairs("red: [s1, s5, s2]", func(key, nodes config.Value) {
				slice := key.Name()
				if f.Slices[slice] != nil {
					key.Failf("duplicate slice %s; list all its nodes once", config.Quote(slice))
				}
				var names []string
				for _, item := range nodes.Words() {
					names = append(names, item.Name())
				}
				if f.Slices == nil {
					f.Slices = map[string][]string{}
				}
				f.Slices[slice] = slices.Compact(slices.Sorted(slices.Values(names)))
				if names == nil {
					key.Failf("the slice %s has no node; list its boxes and relays, as in \"red: [s1, s5, s2]\"", config.Quote(slice))
				}
			})
		},
	})
	return f
}

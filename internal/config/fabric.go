package config

import (
	"fmt"
	"slices"
	"strings"
	"unicode"
)

// The limits of a fabric.
const (
	MaxPorts = 255
	MaxPaths = 8
	MaxCost  = 1 << 24
	maxName  = 63
)

// CheckName says why a node cannot have a name. Commands take lists of names,
// with commas.
func CheckName(name string) error {
	odd := func(r rune) bool {
		return !unicode.IsGraphic(r) || unicode.IsSpace(r) || r == ',' || r == unicode.ReplacementChar
	}
	if name == "" || len(name) > maxName || strings.ContainsFunc(name, odd) {
		return fmt.Errorf("%s cannot be a name; use 1 to %d bytes of UTF-8, without blanks or commas", quote(name), maxName)
	}
	return nil
}

// Links is what a box or a relay says of the links at its ports, by interface.
type Links struct {
	Costs    map[string]int     // 1 if absent
	Capacity map[string]float64 // bits per second; unlimited if absent
}

// Relay is the relay section.
type Relay struct {
	Ports    []string // numbered from 1
	Datapath string   // auto, xdp or portable
	Links
}

// Fabric is the route_server.fabric section.
type Fabric struct {
	Paths     int
	Threshold float64 // share of a link's capacity, above 0 and at most 1
	Slices    map[string][]string
}

// InFabric reports whether there is a box, and it sends labels.
func (b *Box) InFabric() bool { return b != nil && b.LabelSize() > 0 }

// LabelSize returns the most that the box's format adds to a frame, or 0 if that
// is not one of the fabric's.
func (b *Box) LabelSize() int { return map[string]int{"key": 16, "stack": 50}[b.Format] }

func defaultFabric() *Fabric { return &Fabric{Paths: 1, Threshold: 0.8} }

func (v value) nodeName() string {
	return parsed(v, func(s string) (string, error) { return s, CheckName(s) })
}

func readRelay(section value) *Relay {
	r := &Relay{Datapath: "auto"}
	later := func(value) {}
	section.section(keys{
		"ports": func(v value) {
			// A repeat would shift the numbers of the ports after it.
			if r.Ports = v.ports(nil); len(r.Ports) < len(v.words()) {
				v.failf("a port is named twice; name each once, in the order of their numbers")
			}
		},
		"datapath": func(v value) {
			r.Datapath = strings.Replace(v.choice("auto", "xdp", "portable", "tun"), "tun", "portable", 1)
		},
		"costs":    later,
		"capacity": later,
	})
	if len(r.Ports) == 0 {
		section.at("ports").failf("no port; name the interfaces toward boxes and other relays, as in \"ports: [eth1, eth2]\"")
	}
	r.Links = readLinks(section, "ports", r.Ports)
	return r
}

// readLinks reads the costs and capacities of the ports that a key names.
func readLinks(section value, portsKey string, ports []string) (l Links) {
	if len(ports) > MaxPorts {
		section.at(portsKey).failf("there are %d ports, and a node of the fabric may have %d", len(ports), MaxPorts)
	}
	if section.has("costs") {
		l.Costs = byPort(section.at("costs"), ports, "eth1: 10", func(v value) int { return int(v.number(1, MaxCost)) })
	}
	if section.has("capacity") {
		l.Capacity = byPort(section.at("capacity"), ports, "eth1: 10G", func(v value) float64 { return parsed(v, parseRate) })
	}
	return l
}

func byPort[T any](section value, ports []string, example string, read func(value) T) map[string]T {
	values := map[string]T{}
	section.pairs(example, func(key, v value) {
		port := key.word()
		if _, twice := values[port]; twice {
			key.failf("duplicate port %s; keep one value for it", quote(port))
		} else if !slices.Contains(ports, port) {
			key.failf("%s is not a port of the fabric; %sname one of %s", quote(port), didYouMean(port, ports), strings.Join(ports, ", "))
		}
		values[port] = read(v)
	})
	return values
}

// readBoxLinks completes a box's section.
func readBoxLinks(section value, b *Box) {
	if b.InFabric() {
		b.Links = readLinks(section, "core", b.Core)
		return
	}
	for _, key := range []string{"costs", "capacity"} {
		if section.has(key) {
			section.at(key).failf("applies to a box in the fabric; remove it, or set the format to key or stack")
		}
	}
}

func readFabric(section value) *Fabric {
	f := defaultFabric()
	if on, isBool := parseBool(strings.TrimSpace(section.text)); isBool && section.kind == scalar {
		return map[bool]*Fabric{true: f}[on]
	}
	section.section(keys{
		"paths":     func(v value) { f.Paths = int(v.number(1, MaxPaths)) },
		"threshold": func(v value) { f.Threshold = parsed(v, parseShare) },
		"slices": func(v value) {
			v.pairs("red: [s1, s5, s2]", func(key, nodes value) {
				slice := key.nodeName()
				if f.Slices[slice] != nil {
					key.failf("duplicate slice %s; list all its nodes once", quote(slice))
				}
				var names []string
				for _, item := range nodes.words() {
					names = append(names, item.nodeName())
				}
				if f.Slices == nil {
					f.Slices = map[string][]string{}
				}
				if f.Slices[slice] = slices.Compact(slices.Sorted(slices.Values(names))); names == nil {
					key.failf("the slice %s has no node; list its boxes and relays, as in \"red: [s1, s5, s2]\"", quote(slice))
				}
			})
		},
	})
	return f
}

// completeFabric checks what depends on several sections, once all are read.
func (l loader) completeFabric(top value) {
	if l.Name == "" && (l.Relay != nil || l.Box.InFabric()) {
		l.Name = l.RouterID.String()
	}
	node := top.at("box").at("format")
	if l.Relay != nil {
		node = top.at("relay")
	}
	relays := slices.ContainsFunc(l.BGP.Neighbors, func(n Neighbor) bool { return n.Relay })
	switch rs := l.RouteServer; {
	case l.Relay != nil && l.Box != nil:
		node.failf("a machine is a box or a relay, not both; run one of them in a network namespace of its own")
	case rs != nil && rs.Fabric == nil && (relays || l.Relay != nil || l.Box.InFabric()):
		if section := top.at("route_server"); section.has("fabric") {
			section.at("fabric").failf("is off, but the file names a relay or a box in the fabric; remove one of the two")
		}
		rs.Fabric = defaultFabric()
	case rs == nil && (l.Relay != nil || l.Box.InFabric()) && !slices.ContainsFunc(l.BGP.Neighbors, func(n Neighbor) bool { return n.ASN == l.ASN }):
		node.failf("the fabric needs a controller; name a route server of our own AS under bgp.neighbors, with the role feed")
	}
	// The fabric has no use for origin locators, so only a router makes them worth having.
	routers := slices.ContainsFunc(l.BGP.Neighbors, func(n Neighbor) bool { return n.Core || n.ExchangeLocators })
	if rs := l.RouteServer; rs != nil && rs.Fabric != nil && !routers && !top.at("route_server").has("locators") {
		rs.ExitsOnly = true
	}
}

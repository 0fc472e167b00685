package config

import (
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/translate"
)

const (
	// maxPortName is IFNAMSIZ less its final zero.
	maxPortName = 15
	// minCoreMTU is the datagram that every host must accept (RFC 791).
	minCoreMTU = 576
)

func (l loader) readBox(section value) *Box {
	b := &Box{Format: "ipip", Protocol: 254, Datapath: "auto", ProbeInterval: 300 * time.Millisecond}
	section.section(keys{
		"edge":   func(v value) { b.Edge = v.ports(b.Core) },
		"core":   func(v value) { b.Core = v.ports(b.Edge) },
		"format": func(v value) { b.Format = v.choice("ipip", "udp", "option", "key", "stack") },
		"port":   func(v value) { b.Port = uint16(v.number(1, math.MaxUint16)) },
		"protocol": func(v value) {
			if v.choice("254", "4") == "4" {
				b.Protocol = 4
			}
		},
		"datapath": func(v value) { b.Datapath = v.choice("auto", "xdp", "tc", "tun") },
		"core_mtu": func(v value) {
			if v.word() != "0" {
				b.CoreMTU = int(v.number(minCoreMTU, math.MaxUint16))
			}
		},
		"costs":          func(value) {},
		"capacity":       func(value) {},
		"clamp_mss":      func(v value) { b.ClampMSS = v.boolean() },
		"persist":        func(v value) { b.Persist = v.boolean() },
		"probe_interval": func(v value) { b.ProbeInterval = v.durationOrOff(10*time.Millisecond, time.Hour) },
		"native":         func(v value) { b.Native = l.prefixes(v) },
		"carry":          func(v value) { b.Carry = readCarry(v) },
		"firewall":       func(value) {},
		"static":         func(v value) { b.Static = l.readStatic(v) },
	})
	if len(b.Edge) == 0 {
		section.at("edge").failf("no edge port; name the interfaces toward plain IP, as in \"edge: [eth0]\"")
	}
	if len(b.Core) == 0 {
		section.at("core").failf("no core port; name the interfaces toward the core routers, as in \"core: [eth1]\"")
	}
	readBoxLinks(section, b)
	if section.has("firewall") {
		b.Firewall = readFirewall(section.at("firewall"), b)
	}
	return b
}

// Logic returns the packet logic for the family of a range, with its wire format
// and nothing that depends on a machine. A nil Box has the defaults.
func (b *Box) Logic(r fib.Range) translate.Box {
	if b == nil {
		return translate.Box{Range: r.Prefix(), Protocol: 254}
	}
	format := map[string]translate.Format{"option": translate.Option, "udp": translate.UDP}[b.Format]
	return translate.Box{Range: r.Prefix(), Format: format, Protocol: b.Protocol, Port: b.Port, Labelled: b.InFabric()}
}

// ports reads interface names, none of which may be among the other side's.
func (v value) ports(otherSide []string) []string {
	var out []string
	for _, item := range v.words() {
		switch name := item.text; {
		case len(name) > maxPortName || strings.ContainsAny(name, "/: "):
			item.failf("%s is not an interface name; use names from \"ip link\", as in [eth0, eth1]", quote(name))
		case slices.Contains(otherSide, name):
			item.failf("%s is both an edge port and a core port; keep it in one list", quote(name))
		case !slices.Contains(out, name):
			out = append(out, name)
		}
	}
	return out
}

func (l loader) readStatic(section value) map[netip.Prefix]uint32 {
	var static map[netip.Prefix]uint32
	section.pairs("203.0.113.0/24: 65200", func(key, origin value) {
		p, asn := l.prefix(key), parsed(origin, ParseASN)
		locators := l.RangeOf(p.Addr())
		if _, ok := locators.Origin(asn); !ok {
			origin.failf("AS %s has no origin locator in %s; use an AS that has one (not 0 or 23456), or a wider locator_prefix", quote(origin.text), locators)
		}
		if _, twice := static[p]; twice {
			key.failf("duplicate prefix %s; keep one origin for it", p)
		}
		if static == nil {
			static = map[netip.Prefix]uint32{}
		}
		static[p] = asn
	})
	return static
}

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

func (l loader) readBox(section Value) *Box {
	b := &Box{Format: "ipip", Protocol: 254, Datapath: "auto", ProbeInterval: 300 * time.Millisecond}
	l.readOwn(section, Keys{
		"edge":   func(v Value) { b.Edge = v.Ports(b.Core) },
		"core":   func(v Value) { b.Core = v.Ports(b.Edge) },
		"format": func(v Value) { b.Format = v.Choice("ipip", "udp", "option", "key", "stack") },
		"port":   func(v Value) { b.Port = uint16(v.Number(1, math.MaxUint16)) },
		"protocol": func(v Value) {
			if v.Choice("254", "4") == "4" {
				b.Protocol = 4
			}
		},
		"datapath": func(v Value) { b.Datapath = v.Choice("auto", "xdp", "tc", "tun") },
		"core_mtu": func(v Value) {
			if v.Word() != "0" {
				b.CoreMTU = int(v.Number(minCoreMTU, math.MaxUint16))
			}
		},
		"clamp_mss":      func(v Value) { b.ClampMSS = v.Boolean() },
		"persist":        func(v Value) { b.Persist = v.Boolean() },
		"probe_interval": func(v Value) { b.ProbeInterval = v.DurationOrOff(10*time.Millisecond, time.Hour) },
		"native":         func(v Value) { b.Native = l.prefixes(v) },
		"static":         func(v Value) { b.Static = l.readStatic(v) },
	})
	if len(b.Edge) == 0 {
		section.At("edge").Failf("no edge port; name the interfaces toward plain IP, as in \"edge: [eth0]\"")
	}
	if len(b.Core) == 0 {
		section.At("core").Failf("no core port; name the interfaces toward the core routers, as in \"core: [eth1]\"")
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

// Ports reads interface names, none of which may be among the other side's.
func (v Value) Ports(otherSide []string) []string {
	var out []string
	for _, item := range v.Words() {
		switch name := item.text; {
		case len(name) > maxPortName || strings.ContainsAny(name, "/: "):
			item.Failf("%s is not an interface name; use names from \"ip link\", as in [eth0, eth1]", Quote(name))
		case slices.Contains(otherSide, name):
			item.Failf("%s is both an edge port and a core port; keep it in one list", Quote(name))
		case !slices.Contains(out, name):
			out = append(out, name)
		}
	}
	return out
}

func (l loader) readStatic(section Value) map[netip.Prefix]uint32 {
	var static map[netip.Prefix]uint32
	section.Pairs("203.0.113.0/24: 65200", func(key, origin Value) {
		p, asn := l.prefix(key), Parsed(origin, ParseASN)
		locators := l.RangeOf(p.Addr())
		if _, ok := locators.Origin(asn); !ok {
			origin.Failf("AS %s has no origin locator in %s; use an AS that has one (not 0 or 23456), or a wider locator_prefix", Quote(origin.text), locators)
		}
		if _, duplicate := static[p]; duplicate {
			key.Failf("duplicate prefix %s; keep one origin for it", p)
		}
		if static == nil {
			static = map[netip.Prefix]uint32{}
		}
		static[p] = asn
	})
	return static
}

// InFabric reports whether there is a box, and it sends labels.
func (b *Box) InFabric() bool { return b != nil && b.LabelSize() > 0 }

// LabelSize returns the most that the box's format adds to a frame, or 0 if that
// is not one of the fabric's.
func (b *Box) LabelSize() int { return map[string]int{"key": 16, "stack": 50}[b.Format] }

package config

import (
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/translate"
)

// minCoreMTU is the datagram that every host must accept (RFC 791).
const minCoreMTU = 576

func (l loader) readBox(section Value) *Box {
	b := &Box{Format: "ipip", Protocol: 254, Datapath: "auto", ProbeInterval: 300 * time.Millisecond}
	l.readOwn(section, Keys{
		// box.edge: The interfaces that face hosts, customers and upstreams, by name or by a pattern such as
		// `eth*`. They may come and go. A box with `local` and a core port needs none. Reloadable.
		"edge": func(v Value) { b.Edge = v.Ports(b.Core) },
		// box.core: The interfaces that face the core, by name or by a pattern. A box without any is a border: it
		// translates nothing, and forwards to the exits behind its edge ports. Default: none. Reloadable.
		"core": func(v Value) { b.Core = v.Ports(b.Edge) },
		// box.local: Make the machine's own packets follow the table too. Default: `false`. Reloadable.
		"local": func(v Value) { b.Local = v.Boolean() },
		// box.format: How IPv4 packets are translated: `ipip`, `udp` or `option`. Every box restores all three.
		// `key` or `stack` puts the box in the fabric. Default: `ipip`.
		"format": func(v Value) {
			b.Format = v.Choice(append(slices.Sorted(maps.Keys(translate.Formats())), "key", "stack")...)
		},
		// box.port: The destination port of the `udp` format. It must be the same on every box. Default: `6080`.
		"port": func(v Value) { b.Port = uint16(v.Number(1, math.MaxUint16)) },
		// box.protocol: The IP protocol of the `ipip` format: 254, or 4, which ordinary routers can decapsulate.
		// Default: `254`.
		"protocol": func(v Value) {
			if v.Choice("254", "4") == "4" {
				b.Protocol = 4
			}
		},
		// box.datapath: `auto`, `xdp`, `tc` or `tun`. Default: `auto`.
		"datapath": func(v Value) { b.Datapath = v.Choice("auto", "xdp", "tc", "tun") },
		// box.core_mtu: The MTU of the narrowest link in the core, if that is narrower than the core ports.
		// Default: the core ports' MTU.
		"core_mtu": func(v Value) {
			if v.Word() != "0" {
				b.CoreMTU = int(v.Number(minCoreMTU, math.MaxUint16))
			}
		},
		// box.clamp_mss: Lower the MSS in TCP SYNs to fit the core, for hosts that do not receive ICMP errors.
		// Default: `false`.
		"clamp_mss": func(v Value) { b.ClampMSS = v.Boolean() },
		// box.persist: On `xdp` and `tc`, keep forwarding after the daemon is stopped. Default: `false`.
		"persist": func(v Value) { b.Persist = v.Boolean() },
		// box.probe_interval: The time between ARP or neighbor probes of an exit behind an edge port, or 0 for no
		// probes. Default: `300ms`.
		"probe_interval": func(v Value) { b.ProbeInterval = v.DurationOrOff(10*time.Millisecond, time.Hour) },
		// box.native: Prefixes that are never translated, besides the box's connected and IGP routes. Default:
		// none. Reloadable.
		"native": func(v Value) { b.Native = l.prefixes(v) },
		// box.static: Prefixes to translate without BGP, each with its origin AS, as in `{203.0.113.0/24: 65200}`.
		// Default: none. Reloadable.
		"static": func(v Value) { b.Static = l.readStatic(v) },
	})
	if len(b.Edge) == 0 && (!b.Local || len(b.Core) == 0) {
		section.At("edge").Failf("no edge port; name the interfaces toward plain IP, as in \"edge: [eth0]\", or on a host set local and core")
	}
	b.checkWithoutCore(section)
	return b
}

// Logic returns the packet logic for the family of a range, with its wire format
// and nothing that depends on a machine. A nil Box has the defaults.
func (b *Box) Logic(r fib.Range) translate.Box {
	if b == nil {
		return translate.Box{Range: r.Prefix(), Protocol: 254}
	}
	return translate.Box{Range: r.Prefix(), Format: translate.Formats()[b.Format], Protocol: b.Protocol, Port: b.Port, Labelled: b.Transport != nil, DeliversLocal: b.Local}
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

// checkFormat runs once the features have had their say.
func (b *Box) checkFormat(section Value) {
	if _, known := translate.Formats()[b.Format]; !known && b.Transport == nil {
		section.At("format").Failf("%s needs the fabric, which this build lacks; use ipip", b.Format)
	}
}

package config

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// maxOpenings bounds the rules that each unsolicited packet is compared with.
const maxOpenings = 256

// Firewall is the box.firewall section.
type Firewall struct {
	Inside []string // some of the edge ports
	Allow  []Opening
}

// Opening is a range of destination ports. With ICMP's protocol number it
// stands for echo requests, in either family.
type Opening struct {
	Protocol    uint8
	First, Last uint16
}

func readFirewall(section value, b *Box) *Firewall {
	if section.off() {
		return nil
	}
	f := &Firewall{}
	section.section(keys{
		"inside": func(v value) {
			f.Inside = v.ports(nil)
			for _, name := range f.Inside {
				if !slices.Contains(b.Edge, name) {
					v.failf("%s is not in box.edge; use %s", quote(name), oneOf(b.Edge))
				}
			}
		},
		"allow_inbound": func(v value) {
			for _, item := range v.words() {
				if o := parsed(item, parseOpening); !slices.Contains(f.Allow, o) {
					f.Allow = append(f.Allow, o)
				}
				if len(f.Allow) > maxOpenings {
					v.failf("there are over %d entries; join some into ranges, as in tcp/8000-8099", maxOpenings)
					return
				}
			}
		},
	})
	if len(f.Inside) == 0 {
		section.at("inside").failf("no inside port; name the edge ports whose hosts are to be protected, as in \"inside: [eth0]\"")
	}
	if b.Datapath != "auto" && b.Datapath != "tun" {
		section.failf("datapath: %s would take packets past the firewall; use datapath: tun or auto", b.Datapath)
	}
	return f
}

func parseOpening(text string) (Opening, error) {
	plain := strings.Join(strings.Fields(strings.ToLower(text)), "")
	if plain == "ping" {
		return Opening{Protocol: 1}, nil
	}
	protocols := map[string]uint8{"tcp": 6, "udp": 17, "sctp": 132}
	name, ports, _ := strings.Cut(plain, "/")
	if protocols[ports] != 0 {
		name, ports = ports, name // as /etc/services and Docker write it
	}
	from, to, isRange := strings.Cut(ports, "-")
	if !isRange {
		to = from
	}
	first, badFirst := strconv.ParseUint(from, 10, 16)
	last, badLast := strconv.ParseUint(to, 10, 16)
	switch {
	case protocols[name] == 0:
		return Opening{}, fmt.Errorf("%s is not known; use ping, or tcp, udp or sctp with a port or a range, as in tcp/443 or udp/5000-5010", quote(text))
	case badFirst != nil || badLast != nil || first == 0 || first > last:
		return Opening{}, fmt.Errorf("%s has no valid port; use a number from 1 to 65535 or a rising range, as in %s/443 or %[2]s/5000-5010", quote(text), name)
	}
	return Opening{protocols[name], uint16(first), uint16(last)}, nil
}

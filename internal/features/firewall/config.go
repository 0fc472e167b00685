package firewall

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/asnfwd/asnfwd/internal/config"
)

// maxOpenings bounds the rules that each unsolicited packet is compared with.
const maxOpenings = 256

// settings is the box.firewall section.
type settings struct {
	// Inside are some of the edge ports. Without any, the firewall is off.
	Inside []string
	Allow  []opening
	// Box has the ports that the datapath has. Only settingsWithPorts sets it.
	Box config.Box
}

func settingsOf(cfg *config.Config) settings { return *config.SectionOf[settings](cfg) }

func settingsWithPorts(cfg *config.Config) settings {
	s := settingsOf(cfg)
	if cfg.Box != nil {
		s.Box = cfg.Box.WithVirtualPorts()
	}
	return s
}

func (s settings) on() bool { return len(s.Inside) > 0 }

func (s *settings) Keys(c *config.Config) config.Keys {
	return config.Keys{
		// box.firewall: This section turns the stateful firewall on. Default: off. Reloadable.
		"box.firewall": func(v config.Value) { s.read(v, c.Box) },
	}
}

// opening is a range of destination ports. With ICMP's protocol number it
// stands for echo requests, in either family.
type opening struct {
	Protocol    uint8
	First, Last uint16
}

func (s *settings) read(section config.Value, b *config.Box) {
	if section.Off() {
		return
	}
	section.Section(config.Keys{
		// box.firewall.inside: The edge ports whose hosts are protected, by name or by a pattern. Required. Reloadable.
		"inside": func(v config.Value) {
			s.Inside = v.Ports(nil)
			for _, name := range s.Inside {
				covers := func(edge string) bool { return config.Matches([]string{name}, edge) }
				if slices.Contains(b.Core, name) || !config.Matches(b.Edge, name) && !slices.ContainsFunc(b.Edge, covers) {
					v.Failf("%s is not in box.edge; use %s", config.Quote(name), config.OneOf(b.Edge))
				}
			}
		},
		// box.firewall.allow_inbound: The services that may be reached from outside, as in `[tcp/443,
		// udp/5000-5010, sctp/2905, ping]`. Default: none. Reloadable.
		"allow_inbound": func(v config.Value) {
			for _, item := range v.Words() {
				o := config.Parsed(item, parseOpening)
				if !slices.Contains(s.Allow, o) {
					s.Allow = append(s.Allow, o)
				}
				if len(s.Allow) > maxOpenings {
					v.Failf("there are over %d entries; join some into ranges, as in tcp/8000-8099", maxOpenings)
					return
				}
			}
		},
	})
	if len(s.Inside) == 0 {
		section.At("inside").Failf("no inside port; name the edge ports whose hosts are to be protected, as in \"inside: [eth0]\"")
	}
	if b.Datapath != "auto" && b.Datapath != "tun" {
		section.Failf("datapath: %s would take packets past the firewall; use datapath: tun or auto", b.Datapath)
	}
}

func parseOpening(text string) (opening, error) {
	plain := strings.Join(strings.Fields(strings.ToLower(text)), "")
	if plain == "ping" {
		return opening{Protocol: 1}, nil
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
		return opening{}, fmt.Errorf("%s is not known; use ping, or tcp, udp or sctp with a port or a range, as in tcp/443 or udp/5000-5010", config.Quote(text))
	case badFirst != nil || badLast != nil || first == 0 || first > last:
		return opening{}, fmt.Errorf("%s has no valid port; use a number from 1 to 65535 or a rising range, as in %s/443 or %[2]s/5000-5010", config.Quote(text), name)
	}
	return opening{protocols[name], uint16(first), uint16(last)}, nil
}

package config

import (
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// rtrPort is that of RFC 8210, section 9.
const rtrPort = "323"

// RPKI is the rpki section.
type RPKI struct {
	// Caches are host:port.
	Caches []string
	// Accept keeps invalid routes in use.
	Accept bool
}

func (l loader) readRPKI(section value) *RPKI {
	if section.off() {
		return nil
	}
	r := &RPKI{}
	section.section(keys{
		"caches": func(v value) {
			for _, item := range v.items() {
				for _, word := range item.joined().words() {
					if cache := parsed(word, parseCache); !slices.Contains(r.Caches, cache) {
						r.Caches = append(r.Caches, cache)
					}
				}
			}
		},
		"invalid": func(v value) { r.Accept = v.choice("reject", "accept") == "accept" },
	})
	switch {
	case len(r.Caches) == 0:
		section.failf("no cache is given; name a validator's RTR port, as in \"caches: [127.0.0.1:3323]\"")
	case l.RouteServer == nil:
		section.failf("needs a route_server section; a box follows the choice of its route servers, so validate there")
	}
	return r
}

func parseCache(s string) (string, error) {
	if host := strings.Trim(s, "[]"); !strings.Contains(s, ":") || isAddress(host) {
		s = net.JoinHostPort(host, rtrPort)
	}
	if strings.HasPrefix(s, ":") {
		s = "localhost" + s
	}
	return parseHostPort(s)
}

func isAddress(s string) bool {
	_, err := netip.ParseAddr(s)
	return err == nil
}

func readChecks(section value) (c policy.Checks) {
	length := func(v value, bits uint64) int {
		if text := v.word(); strings.HasPrefix(text, "/") {
			v.node = &node{kind: scalar, text: text[1:]}
		}
		return int(v.number(1, bits))
	}
	section.section(keys{
		"bogons":      func(v value) { c.Bogons = v.choice("reject", "accept") == "reject" },
		"max_length":  func(v value) { c.MaxLength[wire.IPv4] = length(v, 32) },
		"max_length6": func(v value) { c.MaxLength[wire.IPv6] = length(v, 128) },
		"deny": func(v value) {
			// One list can serve route servers with IPv6 and without.
			for _, item := range v.words() {
				c.Deny = append(c.Deny, parsed(item, ParsePrefix))
			}
			c.Deny = policy.Outermost(c.Deny)
		},
	})
	return c
}

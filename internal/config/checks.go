package config

import (
	"strings"

	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

func readChecks(section Value) (c policy.Checks) {
	length := func(v Value, bits uint64) int {
		text := v.Word()
		if strings.HasPrefix(text, "/") {
			v.node = &node{kind: scalar, text: text[1:]}
		}
		return int(v.Number(1, bits))
	}
	section.Section(Keys{
		// bgp.neighbors.import.bogons: `reject` refuses routes with a reserved prefix or AS number. Default:
		// `accept`. Reloadable.
		"bogons": func(v Value) { c.Bogons = v.Choice("reject", "accept") == "reject" },
		// bgp.neighbors.import.max_length: The longest IPv4 prefix to accept. Default: no limit. Reloadable.
		"max_length": func(v Value) { c.MaxLength[wire.IPv4] = length(v, 32) },
		// bgp.neighbors.import.max_length6: The longest IPv6 prefix to accept. Default: no limit. Reloadable.
		"max_length6": func(v Value) { c.MaxLength[wire.IPv6] = length(v, 128) },
		// bgp.neighbors.import.deny: A list of prefixes. Routes at or inside them are refused. Default: none.
		// Reloadable.
		"deny": func(v Value) {
			// One list can serve route servers with IPv6 and without.
			for _, item := range v.Words() {
				c.Deny = append(c.Deny, Parsed(item, ParsePrefix))
			}
			c.Deny = policy.Outermost(c.Deny)
		},
	})
	return c
}

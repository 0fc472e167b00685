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
		"bogons":      func(v Value) { c.Bogons = v.Choice("reject", "accept") == "reject" },
		"max_length":  func(v Value) { c.MaxLength[wire.IPv4] = length(v, 32) },
		"max_length6": func(v Value) { c.MaxLength[wire.IPv6] = length(v, 128) },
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

package config

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/bgp/policy"
)

const checkedFeed = `asn: 65000
router_id: 10.0.0.1
route_server: {}
bgp:
  neighbors:
    - address: 192.0.2.1
      asn: 65200
      role: feed
      import:
        bogons: reject
        max_length: /24
        max_length6: 48
        deny: [198.18.1.0/24, 2001:db8::/32, 198.18.0.0/15]
`

func TestChecksOnAFeed(t *testing.T) {
	cfg := mustParse(t, checkedFeed)
	wantSame(t, policy.Checks{Bogons: true, MaxLength: [2]int{24, 48}, Deny: []netip.Prefix{prefix("198.18.0.0/15"), prefix("2001:db8::/32")}},
		cfg.BGP.Neighbors[0].Checks)
	for _, c := range [][3]string{
		{"/24\n", "33\n", `line 11: bgp.neighbors.import.max_length: "33" is out of range`},
		{"role: feed", "role: core", "line 9: bgp.neighbors.import: applies to feeds only"},
		{"bogons: reject", "bogons: drop", "use reject or accept"},
	} {
		if _, err := Parse([]byte(strings.Replace(checkedFeed, c[0], c[1], 1)), "/"); !strings.Contains(fmt.Sprint(err), c[2]) {
			t.Errorf("with %q: %v, want %q", c[1], err, c[2])
		}
	}
}

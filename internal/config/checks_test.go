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
rpki: {caches: [127.0.0.1:3323, validator.example, "2001:db8::1", "[::1]:8282", 127.0.0.1:3323], invalid: accept}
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
	wantSame(t, &RPKI{Caches: []string{"127.0.0.1:3323", "validator.example:323", "[2001:db8::1]:323", "[::1]:8282"}, Accept: true}, cfg.RPKI)
	wantSame(t, policy.Checks{Bogons: true, MaxLength: [2]int{24, 48}, Deny: []netip.Prefix{prefix("198.18.0.0/15"), prefix("2001:db8::/32")}},
		cfg.BGP.Neighbors[0].Checks)
	for _, c := range [][3]string{
		{"/24\n", "33\n", `line 12: bgp.neighbors.import.max_length: "33" is out of range`},
		{"role: feed", "role: core", "line 10: bgp.neighbors.import: applies to feeds only"},
		{"bogons: reject", "bogons: drop", "use reject or accept"},
		{"validator.example", "rtr://validator.example:323", "line 4: rpki.caches: "},
		{"route_server: {}", "box: {edge: eth0, core: eth1}", "line 4: rpki: needs a route_server section"},
		{"rpki: {", "rpki: {}\n# ", "no cache is given"},
	} {
		if _, err := parse([]byte(strings.Replace(checkedFeed, c[0], c[1], 1)), "/"); !strings.Contains(fmt.Sprint(err), c[2]) {
			t.Errorf("with %q: %v, want %q", c[1], err, c[2])
		}
	}
}

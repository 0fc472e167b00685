package routerconfig

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/config"
)

// That the routers load these texts and work by them is tested in test/operator.
func TestWhichRouterATextIsFor(t *testing.T) {
	file := filepath.Join(t.TempDir(), "rs.yaml")
	if err := os.WriteFile(file, []byte(`
asn: 65000
router_id: 10.0.0.1
route_server: {}
bgp:
  neighbors:
    - {address: 10.0.0.2, asn: 65000, role: [feed, core]}
    - {address: 10.0.0.3, asn: 65000, role: core}
    - {address: 10.0.0.4, asn: 65000, role: core}
    - {address: 10.0.0.5, asn: 65000, role: core, password: 'two words', local_address: 10.0.0.9}
    - {address: 10.0.0.6, asn: 65000, role: core, password: 'a";}'}
    - {address: 10.0.0.7, asn: 65000, role: box}
    - {address: "2001:db8::2", asn: 65000, role: core, port: 1179}
`), 0o600); err != nil {
		t.Fatal(err)
	}
	cfg, err := config.Load(file)
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct{ router, neighbor, server, want, lacks string }{
		{"frr", "", "", "add --neighbor 10.0.0.2\n! 10.0.0.5 needs", "update-source"},
		{"frr", "10.0.0.2", "", "neighbor 10.0.0.1 next-hop-self", "needs another"},
		{"bird", "10.0.0.5", "", "neighbor 10.0.0.9 as 65000;\n  password \"two words\";", "next hop self"},
		{"frr", "10.0.0.5", "", "cannot be given", "two words"},
		{"bird", "10.0.0.6", "", "cannot be given", ";}"},
		{"frr", "10.0.0.7", "", "not a neighbor with the role core (found: 10.0.0.2, ", "router bgp"},
		{"bird", "2001:db8::2", "", "give it with --address", "protocol"},
		{"bird", "2001:db8::2", "2001:db8::1", "local 2001:db8::2 port 1179 as 65000;", "ipv6"},
	} {
		neighbor, _ := netip.ParseAddr(c.neighbor)
		server, _ := netip.ParseAddr(c.server)
		s, err := SessionOf(cfg, neighbor, server)
		var text string
		if err == nil {
			text, err = s.Write(c.router)
		}
		got := fmt.Sprint(text, err)
		if !strings.Contains(got, c.want) || strings.Contains(got, c.lacks) {
			t.Errorf("%+v:\n%s", c, got)
		}
	}
}

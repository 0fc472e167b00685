package routerconfig

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/config"
)

// That the routers load these texts and work by them is tested in test/border.
func TestTheRouterBesideABorder(t *testing.T) {
	const file = "asn: 65000\nrouter_id: 10.0.0.1\nroute_server:\nbox: {edge: eth0}\nbgp: {listen: \"off\", neighbors: [{address: 10.0.0.1, asn: 65000, role: feed%s}]}"
	const local = ", local_address: 127.0.0.2"
	for _, c := range []struct{ router, keys, fallback, want string }{
		{"frr", "", "", `"local_address: 127.0.0.2"`},
		{"frr", local, "", "THE KERNEL NEEDS AN ipv4 DEFAULT"},
		{"frr", local, "192.0.2.1", "\nip route 0.0.0.0/0 192.0.2.1 250\n"},
		{"frr", local, "2001:db8::1", "the session does not carry"},
		{"frr", local, "0.0.0.0", "cannot be a gateway"},
		{"frr", local + ", customers: [65000:1:2]", "", "asnfwd-customers permit 65000:1:2\n"},
		{"bird", local + ", customers: [65000:1:2]", "", "(65000, 1, 2) ~ bgp_large_community"},
		{"bird", local + `, password: 'a";}'`, "", "cannot be given"},
	} {
		cfg, err := config.Parse(fmt.Appendf(nil, file, c.keys), "/")
		if err != nil {
			t.Fatal(err)
		}
		var text string
		b, err := BesideBorder(cfg, netip.Addr{}, netip.Addr{})
		if err == nil && c.fallback != "" {
			err = b.AddFallback(netip.MustParseAddr(c.fallback))
		}
		if err == nil {
			text, err = b.Write(c.router)
		}
		got := fmt.Sprint(text, err)
		if !strings.Contains(got, c.want) {
			t.Errorf("%+v:\n%s", c, got)
		}
	}
}

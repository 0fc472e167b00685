package policy_test

import (
	"net/netip"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/listing"
	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

func TestChecksOnAFeed(t *testing.T) {
	var deny []netip.Prefix
	for _, text := range []string{"20.1.2.0/24", "20.1.0.0/16", "20.1.0.0/17", "2a00::/16"} {
		deny = append(deny, netip.MustParsePrefix(text))
	}
	checks := policy.Checks{Bogons: true, MaxLength: [2]int{24, 48}, Deny: policy.Outermost(deny)}
	for _, c := range []struct {
		asn                uint32
		prefix, path, want string
	}{
		{65200, "20.0.0.0/24", "65200 65200 7", ""},
		{65200, "0.0.0.0/0", "65200", ""},
		{65200, "::/0", "65200", ""},
		{65200, "20.0.0.0/15", "65200 64495 131072 4199999999", ""},
		{65200, "2a01::/48", "65200 7", ""},
		{65200, "20.0.0.0/25", "65200 7", "max_length"},
		{65200, "2a01::/49", "65200 7", "max_length"},
		{65200, "20.1.0.0/16", "65200 7", "deny"},
		{65200, "20.1.255.0/24", "65200 7", "deny"},
		{65200, "2a00:1::/32", "65200 7", "deny"},
		{65200, "172.31.0.0/16", "65200 7", "bogon"},
		{65200, "240.0.0.0/4", "65200 7", "bogon"},
		{65200, "fd00::/8", "65200 7", "bogon"},
		{65200, "2001:db8:1::/48", "65200 7", "bogon"},
		{65200, "20.0.0.0/24", "65200 64496 7", "bogon"},
		{65200, "20.0.0.0/24", "65200 7 65200", "bogon"},
		{65200, "20.0.0.0/24", "65200 {7,23456}", "bogon"},
		{65200, "20.0.0.0/24", "65200 4200000000", "bogon"},
		{65200, "20.0.0.1/32", "65200 7", "max_length"},
		// A border's own routes and blackholes are long and private by nature.
		{65000, "10.0.0.0/30", "", ""},
		{65000, "20.1.0.0/30", "", "deny"},
		{65000, "20.0.0.0/24", "(65010) 65200 7", ""},
		{65000, "20.0.0.1/32", "65200 7", "max_length, unless it is a discard"},
	} {
		prefix := netip.MustParsePrefix(c.prefix)
		rng, address := fib.DefaultRange(), netip.MustParseAddr("192.0.2.1")
		if prefix.Addr().Is6() {
			rng, address = fib.DefaultRange6(), netip.MustParseAddr("2001:db8::1")
		}
		path, err := listing.ParsePath(c.path)
		p := policy.Peer{
			Neighbor: &policy.Neighbor{Address: address, ASN: c.asn, Feed: true, Checks: checks},
			Self:     &policy.Self{ASN: 65000, RouterID: 1, Role: policy.RouteServer}, Open: &wire.Open{},
		}
		in := p.Import(rng, &wire.Attrs{Path: path, NextHop: address})
		class, got := p.Admit(rng, prefix, &in)
		if class&rib.OnlyDiscard != 0 {
			got += ", unless it is a discard"
		}
		if got != c.want || err != nil {
			t.Errorf("%s by %q: %q (%v), want %q", c.prefix, c.path, got, err, c.want)
		}
	}
}

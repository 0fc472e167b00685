package config

import (
	"net/netip"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
)

func TestKeysTakeEitherFamily(t *testing.T) {
	const flow = `
bgp: {listen: "[::]:1179", neighbors: [{address: 2001:db8::, asn: 65000, role: feed, export: [2001:db8:1::/48, 10.0.0.0/8], password: a::b}]}
route_server: {announce: [2001:DB8:1::/48,10.0.0.0/8], balance: {capacity: {2001:db8::1: 1G, 2001:db8::: 2G, 192.0.2.1: 3G}}}
box: {edge: a, core: b, native: [2001:db8:1:0:0:0:0:0/48, 10.0.0.0/8], static: {::/0: 4200000000, 10.0.0.0/8: 1}}
locator_prefix6: fd0b::/64
`
	const block = `
locator_prefix6: "fd0b::/64"
bgp:
  listen: '[::]:1179'
  neighbors:
    - address: 2001:db8::
      asn: 65000
      role: feed
      export: 2001:db8:1::/48, 10.0.0.0/8
      password: a::b
route_server:
  announce:
    - 2001:db8:1::/48
    - 10.0.0.0/8
  balance:
    capacity:
      2001:db8::1: 1G
      "2001:db8::": 2G
      192.0.2.1: 3G
box:
  edge: a
  core: b
  native: [2001:db8:1::/48, 10.0.0.0/8]
  static:
    ::/0: 4200000000
    10.0.0.0/8: 1
`
	both := []netip.Prefix{prefix("2001:db8:1::/48"), prefix("10.0.0.0/8")}
	for _, text := range []string{flow, block} {
		cfg := mustParse(t, identity+text)
		n := cfg.BGP.Neighbors[0]
		wantSame(t, []any{
			fib.DefaultRange6(), netip.MustParseAddrPort("[::]:1179"), addr("2001:db8::"), "a::b", both, both, both,
			map[netip.Addr]float64{addr("2001:db8::1"): 1e9, addr("2001:db8::"): 2e9, addr("192.0.2.1"): 3e9},
			map[netip.Prefix]uint32{prefix("::/0"): 4200000000, prefix("10.0.0.0/8"): 1},
		}, []any{
			cfg.Range6, cfg.BGP.Listen, n.Address, n.Password, n.Export, cfg.RouteServer.Announce, cfg.Box.Native,
			cfg.RouteServer.Balance.Capacity, cfg.Box.Static,
		})
	}
}

func TestIPv6IsOffUntilConfigured(t *testing.T) {
	off, on := mustParse(t, staticBox), mustParse(t, staticBox+"locator_prefix6: fd0b::/64")
	if off.IPv6() || !on.IPv6() || mustParse(t, staticBox+"locator_prefix6: off").IPv6() {
		t.Error("IPv6 does not follow locator_prefix6")
	}
	wantSame(t, []string{"locator_prefix6"}, NeedsRestart(off, on))
}

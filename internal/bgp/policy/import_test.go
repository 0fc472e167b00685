package policy

import (
	"net/netip"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

func TestWhichNextHopsAnEBGPFeedMayName(t *testing.T) {
	addr := netip.MustParseAddr
	for _, c := range []struct {
		hop      string
		multihop uint8
		good     bool
	}{
		{"192.0.2.1", 0, true},   // itself
		{"192.0.2.7", 0, true},   // another router on the link
		{"192.0.2.9", 0, false},  // we
		{"192.0.2.10", 0, false}, // a core router on the link
		{"10.0.0.1", 0, false},
		{"10.0.0.1", 1, false},
		{"10.0.0.1", 2, true},
		{"2001:db8::7", 0, true},
		{"2001:db8:1::7", 0, false},
		{"fe80::1", 2, false},
	} {
		p := Peer{
			Neighbor: &Neighbor{Address: addr("192.0.2.1"), ASN: 65200, Feed: true, Multihop: c.multihop}, Open: &wire.Open{},
			Self:  &Self{ASN: 65000, RouterID: 1, Role: RouteServer, Inside: map[netip.Addr]bool{addr("192.0.2.10"): true}},
			Local: addr("192.0.2.9"), Subnets: []netip.Prefix{netip.MustParsePrefix("192.0.2.9/24"), netip.MustParsePrefix("2001:db8::9/64")},
		}
		rng := fib.DefaultRange()
		if addr(c.hop).Is6() {
			rng = fib.DefaultRange6()
		}
		a := wire.Attrs{NextHop: addr(c.hop), Path: wire.ASPath(wire.AppendSegments(nil, wire.SegmentSequence, []uint32{65200}))}
		reason := p.Import(rng, &a).Reason
		if reason != map[bool]string{false: RejectNextHop}[c.good] {
			t.Errorf("%s with multihop %d: refused as %q", c.hop, c.multihop, reason)
		}
	}
}

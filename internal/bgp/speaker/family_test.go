package speaker_test

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

// dualStack opens a session with both families, and graceful restart for some.
func (r *rig) dualStack(from byte, asn uint32, preserved ...gobgp.RouteFamily) *router {
	var tuples []*gobgp.CapGracefulRestartTuple
	for _, f := range preserved {
		tuples = append(tuples, gobgp.NewCapGracefulRestartTuple(f, true))
	}
	return r.session(from, asn, capabilities{
		gobgp.NewCapMultiProtocol(gobgp.RF_IPv4_UC), gobgp.NewCapMultiProtocol(gobgp.RF_IPv6_UC),
		gobgp.NewCapFourOctetASNumber(asn), gobgp.NewCapGracefulRestart(false, true, 60, tuples),
	}...)
}

func (w *router) announce6(prefix, nextHop string, path ...uint32) {
	p := netip.MustParsePrefix(prefix)
	reach := gobgp.NewPathAttributeMpReachNLRI(nextHop, []gobgp.AddrPrefixInterface{gobgp.NewIPv6AddrPrefix(uint8(p.Bits()), p.Addr().String())})
	w.send(gobgp.NewBGPUpdateMessage(nil, append(via("0.0.0.0", path...)[:2], reach), nil))
}

func (w *router) finish6() { w.send(gobgp.NewEndOfRib(gobgp.RF_IPv6_UC)) }

func TestEachFamilyStartsAndRestartsOnItsOwn(t *testing.T) {
	r := startRig(t, 1, Options{Role: policy.RouteServer, Tables: bothFamilies(), StartupWait: time.Hour, Announce: nets("2001:db8:1::/48")},
		Neighbor{Address: lo(2), ASN: 65200, Feed: true, NextHop6: netip.MustParseAddr("2001:db8::9")}, Neighbor{Address: lo(3), ASN: ourAS, Core: true},
		Neighbor{Address: lo(4), ASN: 65400, Feed: true, Families: wire.IPv6.Only()})
	r.do(func() {
		r.v4().TellCore(locatorVia("11.0.0.7", "192.0.2.1"), time.Time{})
		r.Families()[1].TellCore(locatorVia("fd0b::7", "2001:db8::1"), time.Time{})
	})
	feed, core := r.dualStack(2, 65200, gobgp.RF_IPv6_UC), r.dualStack(3, ourAS)
	feed.announce("20.0.0.0/8", via("192.0.2.1", 65200))
	feed.announce6("2400::/12", "2001:db8::1", 65200)
	for _, hop := range []string{"fe80::1", "fd0b::1", "::ffff:192.0.2.1"} {
		feed.announce6("2600::/12", hop, 65200)
	}
	for _, w := range []*router{feed, core} {
		w.finish()
		w.finish6()
	}
	// The feed that only has IPv6 keeps nobody from IPv4.
	core.wantHops("11.0.0.7/32 by 192.0.2.1")
	feed.wantHops("2001:db8:1::/48 by 2001:db8::9")
	if core.endOfRIB6 || r.status(0).Routes[wire.IPv6].Rejected[policy.RejectNextHop] != 3 {
		t.Errorf("End-of-RIB for IPv6: %v; %+v", core.endOfRIB6, r.status(0))
	}
	r.dualStack(4, 65400).finish6()
	core.wantHops("11.0.0.7/32 by 192.0.2.1", "fd0b::7/128 by 2001:db8::1")
	core.until("End-of-RIB for IPv6", func() bool { return core.endOfRIB6 })

	feed.until("End-of-RIB for IPv6", func() bool { return feed.endOfRIB6 })
	feed.conn.Close()
	want := map[string]string{"2001:db8:1::/48": "native", "2400::/12": "65200@2001:db8::1"}
	r.wantRoutes(want)
	feed = r.dualStack(2, 65200, gobgp.RF_IPv6_UC)
	feed.finish()
	feed.announce("21.0.0.0/8", via("192.0.2.1", 65200))
	want["21.0.0.0/8"] = "65200@192.0.2.1"
	r.wantRoutes(want)
	feed.finish6()
	delete(want, "2400::/12")
	r.wantRoutes(want)
}

func TestAFaultInOneFamilyLeavesTheOther(t *testing.T) {
	for cause, fault := range map[string]func(*router){
		"malformed prefix": func(w *router) {
			w.raw(wire.AppendMessage(nil, gobgp.BGP_MSG_UPDATE, updateBody("800f05 000201 8120", "")))
		},
		"max_prefixes": func(w *router) {
			w.announce6("2600::/12", "2001:db8::1", 65200)
			w.announce6("2800::/12", "2001:db8::1", 65200)
		},
	} {
		r := startRig(t, 1, Options{Role: policy.RouteServer, Tables: bothFamilies()}, Neighbor{Address: lo(2), ASN: 65200, Feed: true, MaxPrefixes: 2})
		w := r.dualStack(2, 65200)
		w.announce("20.0.0.0/8", via("192.0.2.1", 65200))
		w.announce6("2400::/12", "2001:db8::1", 65200)
		fault(w)
		w.announce6("2a00::/12", "2001:db8::1", 65200)
		w.announce("21.0.0.0/8", via("192.0.2.1", 65200))
		r.wantRoutes(map[string]string{"20.0.0.0/8": "65200@192.0.2.1", "21.0.0.0/8": "65200@192.0.2.1"})
		n := r.status(0)
		if n.Sessions != 1 || !strings.Contains(fmt.Sprint(n.Problems), "IPv6 routes are ignored") || !strings.Contains(fmt.Sprint(n.Problems), cause) {
			t.Errorf("%s: %+v", cause, n)
		}
	}
}

func TestBothFamiliesTravelOverASignedIPv6Session(t *testing.T) {
	if l, err := net.Listen("tcp6", "[::1]:0"); err != nil {
		need.Missing(t, "IPv6 on the loopback interface")
	} else {
		l.Close()
	}
	loopback := netip.IPv6Loopback()
	r := startRig(t, 1, Options{Role: policy.RouteServer, Tables: bothFamilies(), Listen: netip.AddrPortFrom(loopback, 0), Announce: nets("30.0.0.0/8", "2001:db8::/32")},
		Neighbor{Address: loopback, ASN: ourAS, Box: true, Password: "secret"})
	exits := []netip.Addr{netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2")}
	r.do(func() {
		r.Families()[1].TellBoxes(fib.LocatorRoute{Locator: netip.MustParseAddr("fd0b::7"), Exit: exits[0], StandsFor: exits})
	})
	wrong := startRig(t, 8, Options{Tables: bothFamilies()}, Neighbor{Address: loopback, Port: r.port(), ASN: ourAS, Feed: true, Password: "wrong"})
	box := startRig(t, 9, Options{Tables: bothFamilies()}, Neighbor{Address: loopback, Port: r.port(), ASN: ourAS, Feed: true, Password: "secret"})
	box.wantRoutes(map[string]string{"30.0.0.0/8": "native", "2001:db8::/32": "native", "fd0b::7": "2001:db8::1 [2001:db8::1 2001:db8::2] []"})
	n := wrong.status(0)
	if n.Sessions != 0 {
		t.Errorf("with the wrong password: %+v", n)
	}
}

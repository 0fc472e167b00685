package speaker_test

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// Attributes in hex: a good set, and its parts.
const (
	hexOrigin  = "400101 00 "
	hexPath    = "400206 0201 0000feb0 "
	hexNextHop = "400304 c0000201 "
	hexGood    = hexOrigin + hexPath + hexNextHop
)

func updateBody(attributes, prefixes string) []byte {
	a, err := hex.DecodeString(strings.ReplaceAll(attributes, " ", ""))
	p, err2 := hex.DecodeString(prefixes)
	if err != nil || err2 != nil {
		panic(fmt.Sprint(err, err2))
	}
	return slices.Concat([]byte{0, 0, byte(len(a) >> 8), byte(len(a))}, a, p)
}

// malformedUpdates each announce 20.0.0.0/8 over eBGP.
var malformedUpdates = []struct{ name, attributes, want string }{
	{"undefined ORIGIN", "400101 07" + hexPath + hexNextHop, "withdraw"},
	{"long ORIGIN", "400102 0000" + hexPath + hexNextHop, "withdraw"},
	{"optional ORIGIN", "c00101 00" + hexPath + hexNextHop, "withdraw"},
	{"no ORIGIN", hexPath + hexNextHop, "withdraw"},
	{"no AS_PATH", hexOrigin + hexNextHop, "withdraw"},
	{"no NEXT_HOP", hexOrigin + hexPath, "withdraw"},
	{"segment overruns", hexOrigin + "400206 0202 0000feb0" + hexNextHop, "withdraw"},
	{"empty segment", hexOrigin + "400202 0200" + hexNextHop, "withdraw"},
	{"unknown segment", hexOrigin + "400206 0901 0000feb0" + hexNextHop, "withdraw"},
	{"short NEXT_HOP", hexOrigin + hexPath + "400303 c00002", "withdraw"},
	{"short MED", hexGood + "800402 0001", "withdraw"},
	{"odd communities", hexGood + "c00803 000001", "withdraw"},
	{"empty communities", hexGood + "c00800", "withdraw"},
	{"odd large communities", hexGood + "c02004 00000001", "withdraw"},
	{"odd extended communities", hexGood + "c01004 00000001", "withdraw"},
	{"attribute overruns the list", hexGood + "c06309 00", "withdraw"},
	{"header cut short", hexGood + "d063", "withdraw"},
	{"bad LOCAL_PREF from outside", hexGood + "400501 00", "keep"},
	{"bad ATOMIC_AGGREGATE", hexGood + "400601 00", "keep"},
	{"bad AGGREGATOR", hexGood + "c00703 000000", "keep"},
	{"bad AS4_PATH", hexGood + "c01101 00", "keep"},
	{"repeated NEXT_HOP", hexGood + "400304 c0000263", "keep"},
	{"unknown optional attribute", hexGood + "c0ff02 beef", "keep"},
	{"MP_REACH_NLRI cut short", hexGood + "800e02 0001", "3/1"},
	{"repeated MP_UNREACH_NLRI", hexGood + "800f03 000101 800f03 000101", "3/1"},
}

func TestMalformedUpdatesAreHandledAsRFC7606Says(t *testing.T) {
	for _, c := range malformedUpdates {
		t.Run(c.name, func(t *testing.T) {
			r := startRig(t, 1, Options{Role: policy.RouteServer}, Neighbor{Address: lo(2), ASN: 65200, Feed: true})
			w := r.session(2, 65200)
			w.announce("20.0.0.0/8", via("192.0.2.7", 65200))
			w.raw(wire.AppendMessage(nil, gobgp.BGP_MSG_UPDATE, updateBody(c.attributes, "0814")))
			want, counted := map[string]string{"21.0.0.0/8": "65200@192.0.2.7"}, uint64(1)
			switch c.want {
			case "keep":
				want["20.0.0.0/8"], counted = "65200@192.0.2.1", 0
			case "withdraw":
			default:
				got := w.closing()
				if got != c.want {
					t.Fatalf("NOTIFICATION %s, want %s", got, c.want)
				}
				return
			}
			w.announce("21.0.0.0/8", via("192.0.2.7", 65200))
			r.wantRoutes(want)
			got := r.status(0).Routes[0].Rejected[policy.RejectMalformed]
			if got != counted {
				t.Errorf("counted %d, want %d", got, counted)
			}
		})
	}
}

func TestMessagesThatCannotBeReadEndOnlyTheirSession(t *testing.T) {
	r := startRig(t, 1, Options{Role: policy.RouteServer}, Neighbor{Address: lo(2), ASN: 65200, Feed: true}, Neighbor{Address: lo(3), ASN: 65300, Feed: true})
	r.session(3, 65300).announce("21.0.0.0/8", via("192.0.2.3", 65300))
	for want, message := range map[string][]byte{
		"3/10": wire.AppendMessage(nil, gobgp.BGP_MSG_UPDATE, updateBody(hexGood, "2114000000ff")),
		"3/1":  wire.AppendMessage(nil, gobgp.BGP_MSG_UPDATE, []byte{0, 9, 0, 0}),
		"1/3":  wire.AppendMessage(nil, 241, []byte{0}),
		"1/2":  []byte(wire.Marker + "\xff\xff\x02"),
		"1/1":  []byte("GET / HTTP/1.1\r\nHost: x\r\n\r\n"),
	} {
		w := r.session(2, 65200)
		w.announce("20.0.0.0/8", via("192.0.2.1", 65200))
		w.raw(message)
		got := w.closing()
		if got != want {
			t.Errorf("%x: NOTIFICATION %s, want %s", message, got, want)
		}
		r.until("the session's end", func() bool { return r.Neighbors()[0].State != "established" })
		r.wantRoutes(map[string]string{"21.0.0.0/8": "65300@192.0.2.3"})
	}
}

func TestTwoByteSpeakers(t *testing.T) {
	r := startRig(t, 1, Options{Role: policy.RouteServer}, Neighbor{Address: lo(2), ASN: 65200, Feed: true}, Neighbor{Address: lo(3), ASN: ourAS, Box: true})
	old := r.session(2, 65200, gobgp.NewCapRouteRefresh())
	// These bytes are also a valid path of one 4-byte segment.
	old.raw(wire.AppendMessage(nil, gobgp.BGP_MSG_UPDATE, updateBody(hexOrigin+"40020a 0202feb00005 02010007"+hexNextHop, "0814")))
	old.raw(wire.AppendMessage(nil, gobgp.BGP_MSG_UPDATE, updateBody(hexOrigin+"400208 0203feb05ba05ba0"+hexNextHop+"c0110a 0202 00030000 00040000", "0815")))
	r.wantRoutes(map[string]string{"20.0.0.0/8": "7@192.0.2.1", "21.0.0.0/8": "262144@192.0.2.1"})
	box := r.session(3, ourAS, gobgp.NewCapRouteRefresh())
	box.until("the long numbers in AS4_PATH", func() bool {
		got := box.table["21.0.0.0/8"]
		return strings.HasPrefix(got, "[65200 23456 23456 ") && strings.HasSuffix(got, " 65200 196608 262144]")
	})
}

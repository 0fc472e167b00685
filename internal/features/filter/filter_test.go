package filter

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/box/acl/acltest"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/component/componenttest"
	"github.com/asnfwd/asnfwd/internal/config"
)

var addr = netip.MustParseAddr

const boxYAML = `asn: 65000
router_id: 10.0.1.2
locator_prefix6: fd0b::/64
bgp: {neighbors: [{address: 10.0.0.1, asn: 65000}, {address: 10.0.0.2, asn: 65000}]}
box:
  edge: [eth0, eth1]
  core: eth2
`

func unhex(text string) []byte {
	b, _ := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	return b
}

func discarding(nlri string) route {
	return route{Source: addr("10.0.0.8"), NLRI: unhex(nlri), Actions: unhex("8006 0000 00000000")}
}

func load(t *testing.T, yaml string) (*config.Config, error) {
	path := filepath.Join(t.TempDir(), "asnfwd.yaml")
	if err := os.WriteFile(path, []byte(yaml), 0o600); err != nil {
		t.Fatal(err)
	}
	return component.Features{Feature}.Load(path)
}

func TestMistakesInTheConfiguration(t *testing.T) {
	for lines, want := range map[string]string{
		"filters: [{to: 10.0.0.0/8}]":                                  "has no action",
		"filters: [{action: limit}]":                                   "has no rate",
		"filters: [{action: drop, rate: 1M}]":                          "limit only",
		"filters: [{action: limit, rate: 5MB}]":                        "is not a rate",
		"filters: [{action: drop, to_port: 70000}]":                    "from 0 to 65535",
		"filters: [{action: drop, to_port: 20-10}]":                    "from 0 to 65535",
		"filters: [{action: drop, to: []}]":                            "no value",
		"filters: [{action: drop, to: 10.0.0.1/8}]":                    "host bits",
		"filters: [{action: drop, to: 10.0.0.1, from: '2001:db8::1'}]": "different address families",
		"filters: [{action: drop, protocol: icmp, to_port: 1}]":        "tcp and udp only",
		"filters: [{action: drop, protocol: upd}]":                     "is not known",
		"filters: [{action: drop, tcp_flags: [syn, '!syn']}]":          "both set and clear",
		"filters: [{action: drop, in: eth2}]":                          "not an edge port",
		"source_check: {eth0: strikt}":                                 "strict",
		"source_check: {eth9: strict}":                                 "not an edge port",
	} {
		_, err := load(t, boxYAML+"  "+lines)
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "line 8") {
			t.Errorf("%s: got %v, want %q", lines, err, want)
		}
	}
}

// drops returns a function that judges packets by a box's policy.
func drops(t *testing.T, yaml string, from ruleSet) func(acltest.Sample) bool {
	c, err := load(t, yaml)
	if err != nil {
		t.Fatal(err)
	}
	b, f := newBox(nil, map[netip.Addr]ruleSet{addr("10.0.0.1"): from}, time.Now()), acl.NewFilter(nil)
	if err := f.Replace(b.policy(c, []netip.Prefix{host(addr("10.0.1.2")), host(addr("2001:db8::2"))}).Rules, map[int]string{1: "eth0"}); err != nil {
		t.Fatal(err)
	}
	return func(p acltest.Sample) bool {
		p.From, p.To, p.Payload = cmp.Or(p.From, p.To, addr("192.0.2.1")), cmp.Or(p.To, addr("198.51.100.7")), 40
		_, dropped := f.Judge(acl.Arrival{Start: p.Bytes(), Link: 1})
		return dropped
	}
}

func TestEachKeyOfARule(t *testing.T) {
	type packet = acltest.Sample
	ipv6 := addr("2001:db8::7")
	for keys, c := range map[string]struct{ hit, miss packet }{
		"to: [198.51.100.7, 2001:db8::/32]":  {packet{To: ipv6}, packet{To: addr("198.51.100.8")}},
		"from: 192.0.2.0/25":                 {packet{}, packet{From: addr("192.0.2.128")}},
		"protocol: icmp":                     {packet{To: ipv6, Protocol: 58}, packet{Protocol: 58}},
		"from_port: [53, 100-200]":           {packet{Protocol: 17, FromPort: 200}, packet{Protocol: 17, ToPort: 53}},
		"to_port: 0":                         {packet{Protocol: 6}, packet{Protocol: 6, Offset: 100}},
		"length: 60":                         {packet{}, packet{Options: 1}},
		`tcp_flags: [SYN, "!ack"]`:           {packet{Protocol: 6, Flags: 2}, packet{Protocol: 6, Flags: 18}},
		"icmp_type: 3, icmp_code: 4":         {packet{Protocol: 1, Type: 3, Code: 4}, packet{Protocol: 1, Type: 3}},
		"dscp: 46":                           {packet{To: ipv6, DSCP: 46}, packet{DSCP: 47}},
		"fragment: true":                     {packet{More: true}, packet{DontFragment: true}},
		"fragment: false":                    {packet{DontFragment: true}, packet{Offset: 9}},
		"fragment: later, in: [eth1, 'e*0']": {packet{Offset: 9}, packet{More: true}},
	} {
		dropped := drops(t, boxYAML+"  filters: [{action: drop, "+keys+"}]", ruleSet{})
		if !dropped(c.hit) || dropped(c.miss) {
			t.Errorf("%s drops %+v: %t, and %+v: %t", keys, c.hit, dropped(c.hit), c.miss, dropped(c.miss))
		}
	}
}

func TestFlowSpecSparesOurSessions(t *testing.T) {
	own, neighbor, server, upstream := addr("10.0.1.2"), addr("10.0.0.2"), addr("10.0.0.1"), addr("192.0.2.9")
	everything6 := discarding("01 00 00")
	everything6.IPv6 = true
	dropped := drops(t, boxYAML, ruleSet{
		Routes:   []route{discarding("01 00"), everything6},
		Sessions: endpoints{Own: []netip.Prefix{host(server)}, Neighbors: []netip.Prefix{host(upstream)}, BGPPorts: []uint64{179}},
	})
	for _, c := range []struct {
		acltest.Sample
		want bool
	}{
		{acltest.Sample{From: neighbor, To: own, Protocol: 6, ToPort: 179}, false},
		{acltest.Sample{From: upstream, To: server, Protocol: 6, FromPort: 179}, false},
		{acltest.Sample{From: server, To: upstream, Protocol: 6, ToPort: 179}, false},
		{acltest.Sample{From: upstream, To: own, Protocol: 17, ToPort: 3784}, false},
		{acltest.Sample{To: addr("2001:db8::2"), Protocol: 58, Type: 136}, false},
		{acltest.Sample{From: neighbor, To: own, Protocol: 6, ToPort: 22}, true},
		{acltest.Sample{From: addr("192.0.2.66"), To: own, Protocol: 6, ToPort: 179}, true},
		{acltest.Sample{From: upstream, Protocol: 6, FromPort: 179}, true},
		{acltest.Sample{From: upstream, Protocol: 17, ToPort: 3784}, true},
	} {
		if dropped(c.Sample) != c.want {
			t.Errorf("%+v is dropped: %t", c.Sample, !c.want)
		}
	}
}

func TestRoutesThatCannotBeEnforced(t *testing.T) {
	for _, nlri := range []string{"", "01", "01 21 0a00000000", "01 18 0a00", "03 01 06", "03 81 06 01 00", "03 81 06 03 81 11", "0d 81 01", "63 81 01", "0c 91 0001"} {
		r := discarding(nlri).parse()
		if r.state != invalid {
			t.Errorf("the NLRI %q is %s", nlri, r.state)
		}
	}
	for actions, want := range map[string]string{
		"8006 0000 47f42400":                    "active limit 1e+06",
		"800c 0000 459c4000 0002 fde8 00000001": "active limit 5000",
		"8006 0000 bf800000":                    "active drop 0",
		"8006 0000 00000000 8007 0000 00000001": "active drop 0",
		"8006 0000 7fc00000":                    unsupported,
		"8006 0000 47f42400 800c 0000 459c4000": unsupported,
		"8006 0000 47f42400 8007 0000 00000001": unsupported,
		"8006 0000 00000000 8008 fde8 00000001": unsupported,
		"8009 0000 0000002e":                    unsupported,
	} {
		r := route{NLRI: unhex("01 00"), Actions: unhex(actions)}.parse()
		got := fmt.Sprintln(r.state, r.Action, r.Rate)
		if !strings.HasPrefix(got, want) {
			t.Errorf("%s: got %s, want %s", actions, got, want)
		}
	}
}

func TestRulesInForceKeepTheirPlaces(t *testing.T) {
	old, newer := discarding("01 08 0a").parse(), discarding("01 10 0a01").parse()
	rules := inOrder([]*rule{old, newer})
	fit(rules, []*rule{old}, 1, acl.Capacity)
	if rules[0].state != unsupported || rules[1] != old {
		t.Errorf("got %+v, then %+v", rules[0], rules[1])
	}
}

func TestABoxKeepsALostRouteServersRulesUntilAnotherKnowsBetter(t *testing.T) {
	first, second := addr("10.0.0.1"), addr("10.0.0.2")
	h := componenttest.Start(t, Feature, boxYAML+"  filters: [{to: 192.0.2.0/24, action: limit, rate: 10M}, {action: accept}]")
	filtered := func(want ...string) {
		t.Helper()
		h.Tick(time.Second)
		var answer component.Filtered
		h.Send(&answer)
		if !slices.EqualFunc(answer.To, want, func(p netip.Prefix, text string) bool { return p.String() == text }) {
			t.Errorf("the filtered destinations are %v, want %v", answer.To, want)
		}
	}
	h.Connect(first)
	h.Connect(second)
	h.Receive(topic, first, ruleSet{Routes: []route{discarding("01 08 0a")}})
	h.Receive(topic, second, ruleSet{})
	filtered("10.0.0.0/8", "192.0.2.0/24")
	h.Command("filters", 0, "to 192.0.2.0/24", "limit 10", "to 10.0.0.0/8", "10.0.0.8")
	h.Disconnect(first)
	filtered("10.0.0.0/8", "192.0.2.0/24")
	h.Receive(topic, second, ruleSet{Feeds: []netip.Addr{addr("10.0.0.8")}})
	filtered("192.0.2.0/24")

	h.Receive(topic, second, ruleSet{Routes: []route{discarding("03 81 11")}})
	h.Disconnect(second)
	filtered("0.0.0.0/0", "192.0.2.0/24")
	h.Tick(h.Config.BGP.StaleTime)
	filtered("192.0.2.0/24")
}

func FuzzRoute(f *testing.F) {
	f.Add(unhex("01 18 c00002 03 81 06 04 03 89 45 8b 91 1f90 09 81 02"), unhex("8006 0000 00000000"), false)
	f.Add(unhex("01 20 00 20010db8 02 68 40 123456789a 0d 81 01"), unhex("800c 0000 459c4000"), true)
	f.Fuzz(func(t *testing.T, nlri, actions []byte, ipv6 bool) {
		r := route{NLRI: nlri, Actions: actions, IPv6: ipv6}.parse()
		if r.state == active && r.Size() <= acl.Capacity {
			if err := acl.NewFilter(nil).Replace([]acl.Rule{r.Rule}, nil); err != nil {
				t.Error(err)
			}
		}
	})
}

package main

import (
	"encoding/json"
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/cli/clitest"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/control/controltest"
)

var (
	exitA, exitB = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.5")
	somePrefix   = netip.MustParsePrefix("203.0.113.0/24")
)

func wantOutput(t *testing.T, line string, status int, phrases ...string) string {
	t.Helper()
	return clitest.WantOutput(t, newRoot(), line, status, phrases...)
}

func serveDaemon(t *testing.T, d *controltest.Daemon) *controltest.Daemon {
	t.Setenv("ASNFWD_SOCKET", controltest.Serve(t, d))
	return d
}

func TestLocatorConvertsEitherWay(t *testing.T) {
	for arg, want := range map[string]string{
		"65200": "11.0.254.176", "AS1299": "11.0.5.19", "4.10": "11.4.0.10", "11.0.204.96": "52320", "192.0.2.1": "11.128.2.1",
		"65200 --locator-prefix 240.0.0.0/4": "240.0.254.176",
	} {
		got := wantOutput(t, "locator "+arg, 0)
		if got != want+"\n" {
			t.Errorf("locator %s printed %q, want %s", arg, got, want)
		}
	}
	wantOutput(t, "locator 65200 --json", 0, `"locator": "11.0.254.176", "origin": 65200`)
	wantOutput(t, "locator 23456", 1, "no origin locator")
	wantOutput(t, "locator 11.128.2.1", 1, "exit locator")
	wantOutput(t, "locator -6 65200", 0, "fd0b::feb0")
	wantOutput(t, "locator 4200000000 --locator-prefix6 fd00:1::/64", 0, "fd00:1::fa56:ea00")
	wantOutput(t, "locator FD0B::FEB0/128", 0, "65200")
	wantOutput(t, "locator 2001:db8::1 --json", 0, `"locator": "fd0b::`, `"exit": "2001:db8::1"`)
	wantOutput(t, "locator fd0b::8000:0:0:1", 1, "exit locator")
}

func TestWrongCallsEndWithStatus2(t *testing.T) {
	serveDaemon(t, new(controltest.Daemon))
	for line, phrase := range map[string]string{
		"staus": `did you mean "status"?`, "status --jsn": "unknown flag", "status now": `unexpected argument "now"`,
		"lookup": "needs an address", "lookup example.org": "not an IPv4 address", "locator x": "not an AS number",
		"neighbor": "needs one of: reset", "neighbor clear 192.0.2.1": "the commands here are reset", "completion ksh": "ksh",
		"pin AS1": "pin needs --via", "pin 0 --via 192.0.2.1": "reserved", "unpin 203.0.113.1/24": "did you mean 203.0.113.0/24",
		"drain 192.0.2.1 --for 0": "leave --for out", "drain 192.0.2.1 --at soon": "not a time", "top -n 0": "1 or more",
		"drain AS0": "neither an exit's address nor an AS number", "drain 192.0.2": "not an IPv4 address",
	} {
		wantOutput(t, line, 2, phrase)
	}
}

func TestFailuresEndWithStatus1(t *testing.T) {
	serveDaemon(t, &controltest.Daemon{Err: errors.New("no such neighbor"), Table: make([]control.Route, 2)})
	wantOutput(t, "neighbor reset 192.0.2.1", 1, "asnfwd: no such neighbor")
	wantOutput(t, "routes 192.0.2.1 --json", 1, "asnfwd: no such neighbor")
	wantOutput(t, "status --socket "+controltest.SocketPath(t), 1, "no daemon is running", "--socket")
}

func TestFlagsBecomeTheRequest(t *testing.T) {
	d := serveDaemon(t, new(controltest.Daemon))
	for line, want := range map[string]any{
		"drain 192.0.2.1 --for 2d --force --dry-run": control.SteerRequest{Action: "drain", Exit: exitA, For: 48 * time.Hour, Force: true, DryRun: true},
		"drain 192.0.2.1 --at 2131-05-04T02:00:00Z":  control.SteerRequest{Action: "drain", Exit: exitA, At: time.Date(2131, 5, 4, 2, 0, 0, 0, time.UTC)},
		"undrain 192.0.2.1":                          control.SteerRequest{Action: "undrain", Exit: exitA},
		"pin 203.0.113.0/24 --via 192.0.2.5":         control.SteerRequest{Action: "pin", Exit: exitB, Prefix: somePrefix},
		"drain AS64500 --for 1h":                     control.SteerRequest{Action: "drain", Neighbor: 64500, For: time.Hour},
		"undrain 4.10":                               control.SteerRequest{Action: "undrain", Neighbor: 262154},
		"unpin AS4.10":                               control.SteerRequest{Action: "unpin", Origin: 262154},
		"top --reset -n 3":                           control.TopRequest{Limit: 3, Reset: true},
		"neighbor reset 192.0.2.5":                   exitB,
		"lookup 192.0.2.1":                           exitA,

		"routes 192.0.2.1 --sent --within 203.0.113.0/24": control.RoutesRequest{Neighbor: exitA, Sent: true, Within: somePrefix},
	} {
		wantOutput(t, line, 0)
		if d.LastRequest() != want {
			t.Errorf("%s asked %+v, want %+v", line, d.LastRequest(), want)
		}
	}
}

func TestStatusAtAGlance(t *testing.T) {
	serveDaemon(t, &controltest.Daemon{State: control.Status{
		Waiting: "waiting for 192.0.2.5", Roles: []string{"box"}, Datapath: "tun", DatapathReason: "eth0 has no native XDP",
		Prefixes: 323487, CoreRoutes: 34560, LocatorPrefix: "11.0.0.0/8", Stale: true,
		Neighbors: []control.Neighbor{
			{Address: exitA, ASN: 65200, Roles: []string{"feed"}, State: "established", UptimeSeconds: 90000, Received: 323487, Rejected: map[string]uint64{"loop": 3}},
			{Address: exitB, ASN: 65300, Roles: []string{"feed"}, State: "idle", LastError: "shut down: \x1b[2Jbye"},
		},
		Counters: map[string]uint64{"translated": 1500, "drop_malformed": 2, "drop_never": 0},
		Steering: []control.Rule{{Kind: "pin", Origin: 65200, Exit: exitB, State: "suspended"}},
		Warnings: []string{"forwarding is off"},
	}})
	out := wantOutput(t, "status", 0, "not ready: waiting for 192.0.2.5; stale", "tun: eth0 has no native XDP", "34,560 in 11.0.0.0/8, a saving of 89.3%",
		"192.0.2.1 65200 feed established 1d1h 323,487 0 3 rejected (loop)", "last error: shut down", "translated 1,500 drop_malformed 2",
		"pin AS65200 via 192.0.2.5 suspended", "- forwarding is off")
	if strings.Contains(out, "drop_never") || strings.Contains(out, "\x1b") {
		t.Errorf("a zero counter or a neighbor's control character in %q", out)
	}
	wantOutput(t, "ready --wait 1ms", 1, "not ready: waiting for 192.0.2.5")
}

func TestStatusShowsIPv6(t *testing.T) {
	serveDaemon(t, &controltest.Daemon{State: control.Status{IPv6: &control.Family{
		LocatorPrefix: "fd0b::/64", Prefixes: 154063, CoreRoutes: 28352, Counters: map[string]uint64{"translated": 66},
	}}})
	wantOutput(t, "status", 0, "IPv6 prefixes", "154,063", "28,352 in fd0b::/64", "IPV6 COUNTER", "66")
}

func TestJSONShowsNothingAsEmptyOrNull(t *testing.T) {
	serveDaemon(t, new(controltest.Daemon))
	wantOutput(t, "status --json", 0, `"ready": false`, `"neighbors": []`, `"counters": {}`, `"core_routes": 0`)
	wantOutput(t, "lookup 192.0.2.1 --json", 0, `"prefix": null, "origin": null, "exit": null, "locator": null`)
	wantOutput(t, "exits --json", 0, "[]")
	wantOutput(t, "routes 192.0.2.1 --json", 0, "[]")
}

func TestReportsAsText(t *testing.T) {
	traffic := control.Traffic{Packets: 1234, Bytes: 1_850_000, BitsPerSecond: 2.5e9, PacketsPerSecond: 999.7}
	route := control.Route{Prefix: somePrefix, NextHop: exitA, Path: "65200 1", LocalPref: 100, Communities: []string{"1:2"}, Stale: true}
	serveDaemon(t, &controltest.Daemon{
		Answer:   control.Lookup{Address: exitA, Prefix: &somePrefix, Source: "bgp", Neighbor: &exitB, Rule: "no_locator", Reason: "it goes plain"},
		Table:    []control.Route{route, route},
		AllExits: []control.Exit{{Exit: exitA, State: "up", Prefixes: 2000, Origins: 9, Capacity: 10e9, Traffic: traffic}},
		Busiest:  control.Top{Origins: []control.TopOrigin{{Origin: 65200, Traffic: traffic}}},
		Result: control.SteerResult{
			DryRun: true, Rule: control.Rule{Kind: "drain", Exit: exitA}, Staying: 1, StayingExamples: []netip.Prefix{somePrefix},
			Moves: []control.Move{{From: exitA, To: exitB, Prefixes: 1999, Examples: []netip.Prefix{somePrefix}}},
		},
	})
	wantOutput(t, "lookup 192.0.2.1", 0, "prefix 203.0.113.0/24 source bgp, from 192.0.2.5", "locator - rule no_locator: it goes plain")
	wantOutput(t, "routes 192.0.2.1", 0, "203.0.113.0/24 192.0.2.1 100 0 65200 1 [1:2] (stale)")
	wantOutput(t, "exits", 0, "192.0.2.1 - up 2,000 9 25% of 10 Gbit/s 2.5 Gbit/s 1 kpps 1.85 MB 1,234")
	wantOutput(t, "top", 0, "AS65200 - 2.5 Gbit/s")
	wantOutput(t, "drain 192.0.2.1 --dry-run", 0, "Dry run, would add: drain 192.0.2.1",
		"1,999 prefixes would move from 192.0.2.1 to 192.0.2.5: 203.0.113.0/24, ...", "1 prefix cannot move: 203.0.113.0/24",
		"without --force it would be refused")
	wantOutput(t, "pin 7 --via 192.0.2.1", 0, "1 prefix cannot move, having no route by 192.0.2.1")
	wantOutput(t, "__complete drain 1", 0, "192.0.2.1 up")

	var routes []control.Route
	if err := json.Unmarshal([]byte(wantOutput(t, "routes 192.0.2.1 --json", 0)), &routes); err != nil || len(routes) != 2 {
		t.Errorf("routes --json gave %v, %v", routes, err)
	}
}

func TestLookupListsPaths(t *testing.T) {
	serveDaemon(t, &controltest.Daemon{Answer: control.Lookup{Paths: []control.Path{
		{Route: control.Route{NextHop: exitA, Path: "65200 7"}, Neighbor: exitA, Best: true},
		{Route: control.Route{NextHop: exitB, Path: "65300 9 7"}, Neighbor: exitB, LostOn: new("as_path")},
	}}})
	wantOutput(t, "lookup 203.0.113.1 --paths", 0, "RANK", "lost on as_path", "65300 9 7")
	wantOutput(t, "lookup 203.0.113.1 --paths --json", 0, `"best": true`, `"lost_on": null`, `"lost_on": "as_path"`, `"neighbor": "192.0.2.5"`)
}

package fabric

import (
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/fabric/controller"
	"github.com/asnfwd/asnfwd/internal/features/fabric/node"
)

const (
	fabricIdentity = "asn: 65000\nrouter_id: 10.0.0.7\n"
	fabricNode     = fabricIdentity + "bgp: {neighbors: [{address: 10.0.0.1, asn: 65000, role: feed}]}\n"
	fabricServer   = fabricIdentity + "bgp: {neighbors: [{address: 10.0.0.1, asn: 65000, role: relay}]}\n"
)

func fabricConfig(t *testing.T, text string) *config.Config {
	t.Helper()
	c, err := config.Parse([]byte(text), "/", new(settings))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestTheFabricsKeys(t *testing.T) {
	links := node.Links{Costs: map[string]int{"eth1": 10}, Capacity: map[string]float64{"eth2": 10e9}}
	relay := fabricConfig(t, fabricNode+"name: s7\nrelay:\n  costs: {eth1: 10}\n  capacity: {eth2: 10G}\n  ports: [eth2, eth1]\n  datapath: tun")
	box := fabricConfig(t, fabricNode+"box: {costs: {eth1: 10}, capacity: {eth2: 10G}, edge: eth0, core: [eth1, eth2], format: Stack}")
	server := fabricConfig(t, fabricServer+"route_server:\n  fabric: {paths: 2, threshold: 50%, slices: {red: [s7, s1, s7]}}")
	for _, pair := range [][2]any{
		{server.RouteServer.ExitsOnly, true}, {fabricConfig(t, fabricServer+"route_server: {locators: origin}").RouteServer.ExitsOnly, false},
		{relay.Name, "s7"}, {settingsOf(relay).Relay, &relaySettings{[]string{"eth2", "eth1"}, "portable", links}},
		{box.Name, "10.0.0.7"}, {settingsOf(box).BoxLinks, links}, {box.Box.Transport != nil, true},
		{settingsOf(server).Controller, &controller.Settings{Paths: 2, Threshold: 0.5, Slices: map[string][]string{"red": {"s1", "s7"}}}},
		{settingsOf(fabricConfig(t, fabricServer+"route_server:")).Controller, &controller.Settings{Paths: 1, Threshold: 0.8}},
		{settingsOf(fabricConfig(t, fabricIdentity+"route_server:\n  fabric:")).Controller, &controller.Settings{Paths: 1, Threshold: 0.8}},
		{settingsOf(fabricConfig(t, fabricIdentity+"route_server: {fabric: off}")).Controller, (*controller.Settings)(nil)},
	} {
		diff := cmp.Diff(pair[1], pair[0])
		if diff != "" {
			t.Errorf("(-want +got):\n%s", diff)
		}
	}
	next := fabricConfig(t, fabricNode+"name: s8\nrelay: {ports: [eth1, eth2], datapath: portable}")
	got := config.NeedsRestart(relay, next)
	if !slices.Equal(got, []string{"name", "relay.ports"}) {
		t.Errorf("a reload would refuse %v", got)
	}
}

func TestMistakesInTheFabricsKeys(t *testing.T) {
	for text, want := range map[string]string{
		fabricNode + "relay:":                                           "line 4: relay: no port",
		fabricNode + "relay: {ports: [a, b, a]}":                        "named twice",
		fabricNode + "relay: {ports: [eth1], costs: {eth2: 1}}":         `relay.costs: "eth2" is not a port of the fabric`,
		fabricNode + "relay: {ports: [a], costs: {a: 0}}":               "out of range",
		fabricNode + "relay: {ports: [a], capacity: {a: fast}}":         "relay.capacity",
		fabricNode + "relay: {ports: [a]}\nname: my relay":              "line 5: name: \"my relay\" cannot be a name",
		fabricNode + "relay: {ports: [a]}\nbox: {edge: b, core: c}":     "not both",
		fabricNode + "box: {edge: a, core: b, costs: {b: 2}}":           "set the format to key or stack",
		fabricNode + "box: {edge: a, core: b, format: key, costs: a: 1": "line 4",
		"box: {edge: a, core: b, format: key}":                          "box.format: the fabric needs a controller",
		"relay: {ports: [a]}":                                           "relay: the fabric needs a controller",
		fabricServer + "route_server: {fabric: off}":                    "is off, but",
		fabricServer + "route_server: {fabric: {paths: 9}}":             "from 1 to 8",
		fabricServer + "route_server: {fabric: {slices: {red: []}}}":    "has no node",
		fabricServer + "route_server: {fabric: {slices: [s1]}}":         "red: [s1, s5, s2]",
		fabricServer + "route_server: {slices: {red: [s1]}}":            "belongs under route_server.fabric",
		fabricServer + "relay: {ports: [a]}":                            "needs a route_server section",

		strings.Replace(fabricServer, "role: relay", "role: [relay, core]", 1) + "route_server:": "no other role",
		strings.Replace(fabricServer, "65000", "65001", 1) + "route_server:":                     "our own AS",
	} {
		if _, err := config.Parse([]byte(text), "/", new(settings)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

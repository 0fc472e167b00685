package operator

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// borderLab is a border router that is already at work when asnfwd arrives. Its
// session with the route server runs from its loopback, which has IPv4 only.
//
//	up -- border -- rs -- backup
type borderLab struct {
	*lab.Lab
	border   *lab.Node
	server   *lab.Daemon
	upstream *lab.Upstream
	// binary is asnfwd.
	binary string
}

const (
	borderAddress, serverAddress, backupExit = "10.255.0.11", "10.0.4.2", "100.64.2.1"
	// destination is nearer by the border's upstream than by the backup.
	destination = "20.1.0.1"
)

const borderServerConfig = `
asn: 65000
router_id: 10.0.4.2
route_server: {}
bgp:
  neighbors:
    - {address: 10.255.0.11, asn: 65000, role: [feed, core]}
    - {address: 100.64.2.1, asn: 65300, role: feed, max_prefixes: 100}
`

var birdWithUpstream = `router id 10.255.0.11;
protocol device {}
protocol bgp { local as 65000; neighbor 100.64.1.1 as 65200; ipv4 { import all; export none; }; }
protocol bgp { local as 65000; neighbor ` + lab.IPv6.Text("100.64.1.1") + ` as 65200; ipv6 { import all; export none; }; }
`

func startBorderLab(t *testing.T, generation lab.Routers, serverConfig string) borderLab {
	l := borderLab{Lab: lab.New(t, lab.Topology{
		Links: []lab.Link{
			lab.Cable("up eth0 100.64.1.1/24", "border edge 100.64.1.2/24"),
			lab.Cable("border core 10.0.4.1/24", "rs core 10.0.4.2/24"),
			lab.Cable("rs edge 100.64.2.2/24", "backup eth0 100.64.2.1/24"),
		},
		Routes: map[string][]string{"rs": {"10.255.0.0/24 via 10.0.4.1"}},
		IPv6:   true,
	})}
	l.UseRouters(generation)
	l.border, l.binary = l.Node("border"), lab.FastBinary(t)
	l.border.IP("address add dev lo " + borderAddress + "/32")
	l.upstream = l.Node("up").StartUpstream(lab.Peer{Address: netip.MustParseAddr("100.64.1.1"), ASN: 65200}, lab.ASN,
		[]string{"100.64.1.2", lab.IPv6.Text("100.64.1.2")}, "20.1.0.0/16 65400", "2a00::/32 65400")
	l.Node("backup").StartUpstream(lab.Peer{Address: netip.MustParseAddr(backupExit), ASN: 65300}, lab.ASN,
		[]string{"100.64.2.2"}, "20.1.0.0/16 64999 65400")
	l.server = l.Node("rs").StartAsnfwd(serverConfig)
	return l
}

// startFRR starts the border with its upstream alone, and waits for that session.
func (l borderLab) startFRR() *lab.FRR {
	frr := l.border.StartFRR(fmt.Sprintf(`router bgp 65000
 bgp router-id 10.255.0.11
 no bgp ebgp-requires-policy
 no bgp network import-check
 neighbor 100.64.1.1 remote-as 65200
 neighbor %[1]s remote-as 65200
 address-family ipv4 unicast
  network 198.51.100.0/24
  no neighbor %[1]s activate
 address-family ipv6 unicast
  neighbor %[1]s activate`, lab.IPv6.Text("100.64.1.1")))
	l.border.WaitRoute("20.1.0.0/16", "100.64.1.1")
	l.Node("up").WaitRoute("198.51.100.0/24", "100.64.1.2")
	return frr
}

// capabilitiesSeenByUpstream returns BIRD's account of the border's OPEN, without
// the flag that FRR sets for a while after its start.
func (l borderLab) capabilitiesSeenByUpstream() (capabilities string) {
	l.Wait("the border's capabilities", func() error {
		_, rest, _ := strings.Cut(l.upstream.Control("show protocols all session1"), "Neighbor capabilities")
		capabilities, _, _ = strings.Cut(rest, "Session:")
		return lab.Equal(strings.Contains(capabilities, "Graceful restart"), true)
	})
	return strings.ReplaceAll(capabilities, "        Restart recovery\n", "")
}

func (l borderLab) routerConfig(router string) string {
	return l.server.Node.Run(l.binary, "router-config", router, "-c", l.server.Config, "--neighbor", borderAddress)
}

func (l borderLab) waitExit(address, exit string) {
	l.Wait(address+" to leave by "+exit, func() error { return lab.Equal(l.server.Lookup(address).Exit, exit) })
}

func (l borderLab) waitWarning(phrase string) {
	l.Wait("a warning that says "+phrase, func() error {
		warnings := l.server.Status().Warnings
		if !strings.Contains(strings.Join(warnings, "\n"), phrase) {
			return fmt.Errorf("the warnings are %q", warnings)
		}
		return nil
	})
}

func (l borderLab) waitNoWarnings() {
	l.Wait("the warnings to go", func() error { return lab.Equal(fmt.Sprint(l.server.Status().Warnings), "[]") })
}

// A border that asked for graceful restart would be used for 120 s after it has
// stopped, which is longer than a lab waits.
func TestAStoppedFRRBorderIsNotUsed(t *testing.T) {
	lab.EachRouterGeneration(t, func(t *testing.T, generation lab.Routers) {
		l := startBorderLab(t, generation, borderServerConfig)
		frr := l.startFRR()
		before := l.capabilitiesSeenByUpstream()
		frr.Configure(l.routerConfig("frr"))
		l.waitExit(destination, borderAddress)

		var sessions map[string]struct{ ConnectionsDropped int }
		if err := json.Unmarshal([]byte(frr.Vtysh("show bgp neighbors 100.64.1.1 json")), &sessions); err != nil {
			t.Fatal(err)
		}
		if upstream, ok := sessions["100.64.1.1"]; !ok || upstream.ConnectionsDropped != 0 {
			t.Errorf("loading the text reset the session with the upstream: %+v", sessions)
		}

		// A neighbor learns of router-wide settings only when a session begins.
		l.upstream.Control("disable session1")
		l.waitExit(destination, backupExit)
		l.upstream.Control("enable session1")
		l.waitExit(destination, borderAddress)
		after := l.capabilitiesSeenByUpstream()
		if after != before {
			t.Errorf("the upstream was offered%s\nand is now offered%s", before, after)
		}

		frr.Daemons["bgpd"].Kill()
		l.waitExit(destination, backupExit)
	})
}

func TestACrashedBIRDBorderIsNotUsed(t *testing.T) {
	lab.EachRouterGeneration(t, func(t *testing.T, generation lab.Routers) {
		l := startBorderLab(t, generation, borderServerConfig)
		bird := l.border.StartBIRD(birdWithUpstream + l.routerConfig("bird"))
		l.waitExit(destination, borderAddress)
		bird.Kill()
		l.waitExit(destination, backupExit)
	})
}

func TestABorderCalledACoreRouterIsExplained(t *testing.T) {
	t.Parallel()
	l := startBorderLab(t, lab.InstalledRouters, strings.Replace(borderServerConfig, "[feed, core]", "core", 1))
	frr := l.startFRR()
	var table []string
	for i := range 200 {
		table = append(table, fmt.Sprintf("20.1.%d.0/24 65400", i))
	}
	l.upstream.Announce(table...)
	frr.Configure(l.routerConfig("frr"), "router bgp 65000", "address-family ipv4 unicast", "neighbor "+serverAddress+" next-hop-self")
	l.waitWarning("give it `role: [feed, core]`")

	l.server.Reload(borderServerConfig)
	l.waitExit(destination, borderAddress)
	l.waitNoWarnings()
}

package release

import (
	"bytes"
	"regexp"
	"strings"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/tables"
)

func planAndCapture(t *testing.T, s surface, binary string) {
	t.Helper()
	dir := t.TempDir()
	if err := tables.Generate(tables.Options{Seed: 1, Prefixes: 200, FullFeeds: true}).WriteMRT(dir + "/rib"); err != nil {
		t.Fatal(err)
	}
	rib := read(t, dir+"/rib")
	write(t, dir+"/cut", rib[:len(rib)-5])
	write(t, dir+"/box", "box: {edge: [eth0], core: [eth1], static: {20.0.0.0/8: 65200}}\n")
	var capture bytes.Buffer
	w, packet := pcapgo.NewWriter(&capture), sample.Datagram(to1, 100).Bytes()
	if w.WriteFileHeader(1500, layers.LinkTypeRaw) != nil || w.WritePacket(gopacket.CaptureInfo{CaptureLength: len(packet), Length: len(packet)}, packet) != nil {
		t.Fatal("cannot make a capture")
	}
	write(t, dir+"/plain", capture.String())
	s.addCommands(t, binary, dir,
		"version", "check -c box --file-only", "locator 65200", "locator 11.0.254.176", "locator "+exit1,
		"plan rib --without "+exit1, "plan cut --partial",
		"pcap translate -c box plain core", "pcap restore -c box core out", "pcap restore -c box plain out",
	)
}

const bothRoles = `asn: 65000
router_id: 100.64.2.1
http: ` + lab.HTTPAddress + `
bgp:
  neighbors:
    - {address: 100.64.2.11, asn: 65101, role: feed}
    - {address: 100.64.2.12, asn: 65102, role: feed}
route_server:
  announce: [198.51.100.0/24]
  balance: {capacity: {100.64.2.11: 10G}}
box: {edge: [edge], core: [core], static: {30.0.0.0/8: 65500}}
`

// boxAndRouteServer runs one daemon that is both.
func boxAndRouteServer(t *testing.T, s surface, daemon, commands string) {
	t.Helper()
	l := lab.New(t, lab.Topology{
		Links: []lab.Link{
			lab.Cable("host eth0 198.51.100.1/24", "box core 198.51.100.254/24"),
			lab.LAN("lan", "box edge 100.64.2.1/24", "up1 eth0 100.64.2.11/24", "up2 eth0 100.64.2.12/24"),
		},
		Routes:   map[string][]string{"host": {"default via 198.51.100.254"}, "up1": {"default via 100.64.2.1"}, "box": {"11.0.0.0/8 via 198.51.100.1"}},
		Internet: []string{"up1", "up2"},
		Inside:   []string{"100.64.2.0/24", "198.51.100.0/24"},
	})
	d := l.Node("box").Asnfwd(bothRoles).UseBinary(daemon)
	d.Start()
	d.UseBinary(commands)
	s.ask(t, d, "status") // while it waits for its feeds

	l.Node("up1").StartUpstream(lab.Upstreams[0], lab.ASN, []string{"100.64.2.1"}, "20.1.0.0/16 65200 65000:1", "20.2.0.0/16 65300", "198.51.100.0/25")
	l.Node("up2").StartUpstream(lab.Upstreams[1], lab.ASN, []string{"100.64.2.1"}, "20.1.0.0/16 64999 65200")
	d.WaitSettled()
	l.Node("host").WaitReach("up1", to1.String())
	l.Node("host").Stream(100, lab.Addrs("30.0.0.1")...)
	l.Wait("the traffic to be counted", func() error {
		return lab.Equal(len(regexp.MustCompile("AS65[25]00").FindAllString(d.Run("top"), -1)), 2)
	})
	s.ask(t, d, "ready", "lookup 20.1.0.1", "lookup 40.0.0.1", "routes "+exit1+" --within 20.0.0.0/8", "routes "+exit1+" --sent", "top --limit 5 --reset",
		"drain "+exit1+" --force --dry-run", "drain "+exit1+" --force --at +1h --for 1h", "pin 20.1.0.0/16 --via "+exit2, "pin 65300 --via "+exit1,
		"status", "exits")
	s.addHTTP(t, d, "/healthz", "/readyz", "/metrics")
	s.ask(t, d, "unpin 65300", "undrain "+exit1, "neighbor reset "+exit2)
	d.Stop()
}

func planWithROAsAndFabric(t *testing.T, s surface, binary string) {
	dir := t.TempDir()
	var rib string
	for _, route := range []string{
		exit1 + "|65101|20.1.0.0/16|65101 7|IGP|" + exit1, exit2 + "|65102|20.1.0.0/16|65102 7|IGP|" + exit2,
		exit1 + "|65101|20.1.1.0/24|65101 666|IGP|" + exit1, "2001:db8::1|65101|2a00::/32|65101 7|IGP|2001:db8::1",
	} {
		rib += "TABLE_DUMP2|1700000000|B|" + route + "|0|0||NAG||\n"
	}
	write(t, dir+"/rib", rib)
	write(t, dir+"/roas", roas)
	write(t, dir+"/links", square)
	s.addCommands(t, binary, dir, "plan rib --exits nearest --roas roas", "locator 65200 -6",
		"fabric plan links", "fabric plan links s1 s2 --paths 2", "fabric label --keys 4,3,5 --ports 1,1,0")
}

const roas = `{"metadata": {}, "roas": [{"prefix": "20.1.0.0/16", "maxLength": 16, "asn": 7}]}`

const dualStack = `asn: 65000
router_id: 100.64.2.1
locator_prefix6: ` + lab.Range6 + `
http: ` + lab.HTTPAddress + `
http_page: true
rpki: {caches: [127.0.0.1:3323]}
bgp:
  neighbors:
    - {address: 100.64.2.11, asn: 65101, role: feed, import: {max_length6: 48}}
    - {address: 2001:db8:6440:20b::1, asn: 65101, role: feed, import: {max_length6: 48}}
route_server: {}
box: {edge: [edge], core: [core], firewall: {inside: [edge]}}
`

// dualStackWithRPKI runs one daemon with IPv6, origin validation, the firewall and the status page.
func dualStackWithRPKI(t *testing.T, s surface, daemon, commands string) {
	l := lab.New(t, lab.Topology{
		Links: []lab.Link{
			lab.Cable("host eth0 198.51.100.1/24", "box core 198.51.100.254/24"),
			lab.Cable("box edge 100.64.2.1/24", "up1 eth0 100.64.2.11/24"),
		},
		IPv6: true,
	})
	box := l.Node("box")
	box.IP("link add vrrp link edge type macvlan", "link set vrrp up")
	box.Start("stayrtr", "-bind", "127.0.0.1:3323", "-metrics.addr", "", "-cache", box.WriteFile("roas.json", roas), "-checktime=false").WaitOutput("Server started")
	d := box.Asnfwd(dualStack).UseBinary(daemon)
	// Findings about the machine make doctor fail, and it prints its JSON all the same.
	findings, _ := box.Command(daemon, "doctor", "--json", "-c", d.Config).Output()
	s.addJSON(t, "doctor", string(findings))
	d.Start()
	d.UseBinary(commands)
	l.Node("up1").StartUpstream(lab.Upstreams[0], lab.ASN, []string{"100.64.2.1", lab.IPv6.Text("100.64.2.1")},
		"20.1.0.0/16 7", "20.1.1.0/24 666", "2a00::/32 7", "2a00::/64 7")
	d.WaitSettled()
	l.Wait("the ROAs", func() error { return lab.Equal(strings.Contains(d.Run("status"), "1 ROA"), true) })
	s.ask(t, d, "status", "exits", "lookup 20.1.0.1", "lookup 2a00::1", "routes "+exit1)
	s.addHTTP(t, d, "/", "/metrics")
	d.Stop()
}

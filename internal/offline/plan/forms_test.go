package plan

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
)

// Each prefix is decided by another step of best-path selection. The routers
// give LOCAL_PREF 200 to the community 1:200.
var formRoutes = []struct{ prefix, a, b string }{
	{"0.0.0.0/0", "path(7);", ""},
	{"8.0.0.0/8", "path(7); path(7);", "path(7);"},
	{"9.0.0.0/8", "path(7);", "path(8); path(9); bgp_community.add((1,200));"},
	{"128.1.0.0/16", "path(7); bgp_origin = ORIGIN_INCOMPLETE;", "path(7);"},
	{"192.0.2.0/24", "path(7); bgp_med = 20;", "path(7); bgp_med = 10;"},
	{"203.100.113.128/25", "path(300000);", "path(300000);"},
	{"2001:db8:1::/48", "path(7); bgp_med = 20;", "path(7); bgp_med = 10;"},
	{"2001:db8:1234:5678::/64", "path(4200000000);", "path(8); path(8);"},
}

const formTable = `0.0.0.0/0 7 10.1.0.11
8.0.0.0/8 7 10.1.0.12
9.0.0.0/8 8 10.1.0.12
128.1.0.0/16 7 10.1.0.12
192.0.2.0/24 7 10.1.0.12
198.51.100.0/24 - -
203.100.113.128/25 300000 10.1.0.11
2001:db8:1::/48 7 fd00:1234:5678:9abc::12
2001:db8:1234:5678::/64 4200000000 fd00:1234:5678:9abc::11
`

func formUpstream(host int) string {
	config := fmt.Sprintf("router id 10.1.0.%d;\nprotocol device {}\n", host)
	for family, lan := range map[string]string{"ipv4": "10.1.0.", "ipv6": "fd00:1234:5678:9abc::"} {
		config += "protocol static { " + family + ";\n"
		for _, r := range formRoutes {
			attrs := map[int]string{11: r.a, 12: r.b}[host]
			if attrs != "" && strings.Contains(r.prefix, ":") == (family == "ipv6") {
				config += fmt.Sprintf("route %s blackhole { bgp_origin = ORIGIN_IGP; %s };\n", r.prefix, strings.ReplaceAll(attrs, "path", "bgp_path.prepend"))
			}
		}
		config += "}\n"
		for router := 1; router <= 3; router++ {
			config += fmt.Sprintf(`protocol bgp { local as 65101; neighbor %s%d as 65000; connect delay time 1; connect retry time 1;
  %s { import none; export filter { if defined(bgp_med) then bgp_med = bgp_med; accept; }; }; }
`, lan, router, family)
		}
	}
	return config
}

// FRR, BIRD and OpenBGPD hear the same two upstreams, and write their tables in
// every form that they have.
func TestEveryFormOfALiveTable(t *testing.T) { lab.EachRouterGeneration(t, everyFormOfALiveTable) }

func everyFormOfALiveTable(t *testing.T, routers lab.Routers) {
	var ends []string
	for name, host := range map[string]int{"frr": 1, "bird": 2, "openbgpd": 3, "a": 11, "b": 12} {
		ends = append(ends, fmt.Sprintf("%s eth0 10.1.0.%d/24 fd00:1234:5678:9abc::%[2]d/64", name, host))
	}
	l := lab.New(t, lab.Topology{IPv6: true, Links: []lab.Link{lab.LAN("lan", ends...)}})
	l.UseRouters(routers)
	frrConfig := `bgp route-map delay-timer 1
bgp community-list standard high permit 1:200
route-map in permit 10
 match community high
 set local-preference 200
route-map in permit 20
 set ipv6 next-hop prefer-global
router bgp 65000
 bgp router-id 10.1.0.1
 no bgp ebgp-requires-policy
 no bgp network import-check
 bgp bestpath compare-routerid
 no bgp default ipv4-unicast
 address-family ipv4 unicast
  network 198.51.100.0/24
 exit-address-family
`
	birdConfig := "router id 10.1.0.2;\nprotocol device {}\nprotocol static { ipv4; route 198.51.100.0/24 blackhole; }\n"
	openConfig := "AS 65000\nrouter-id 10.1.0.3\nnetwork 198.51.100.0/24\nfib-update no\nnexthop qualify via default\nallow from any\nmatch from any community 1:200 set localpref 200\n"
	for _, host := range []string{"11", "12"} {
		for family, peer := range map[string]string{"ipv4": "10.1.0." + host, "ipv6": "fd00:1234:5678:9abc::" + host} {
			frrConfig += fmt.Sprintf(" neighbor %s remote-as 65101\n address-family %s unicast\n  neighbor %[1]s activate\n  neighbor %[1]s route-map in in\n exit-address-family\n", peer, family)
			birdConfig += fmt.Sprintf(`protocol bgp { local as 65000; neighbor %s as 65101;
  %s { export none; import filter { if (1,200) ~ bgp_community then bgp_local_pref = 200; accept; }; }; }
`, peer, family)
			openConfig += fmt.Sprintf("neighbor %s {\nremote-as 65101\n}\n", peer)
		}
	}
	for _, form := range []string{"table", "table-mp", "table-v2"} {
		openConfig += fmt.Sprintf("dump %s \"/var/tmp/%[1]s-%%s\" 1\n", form)
	}
	l.Node("a").StartBIRD(formUpstream(11))
	l.Node("b").StartBIRD(formUpstream(12))
	frr, bird, open := l.Node("frr").StartFRR(frrConfig), l.Node("bird").StartBIRD(birdConfig), l.Node("openbgpd").StartOpenBGPD(openConfig)

	file := func(router, pattern string) string {
		// The last of several may be still in the writing.
		names, _ := filepath.Glob(filepath.Join(l.Node(router).Dir, "tmp", pattern))
		if len(names) == 0 {
			return ""
		}
		text, _ := os.ReadFile(names[max(len(names)-2, 0)])
		return string(text)
	}
	both := func(command string) func() string {
		return func() string {
			return frr.Vtysh(fmt.Sprintf(command, "ipv4")) + frr.Vtysh(fmt.Sprintf(command, "ipv6"))
		}
	}
	frrMRT := func() string {
		frr.Configure("no dump bgp routes-mrt", "dump bgp routes-mrt /var/tmp/table")
		return file("frr", "table")
	}
	for _, form := range []struct {
		name string
		dump func() string
	}{
		{"FRR's MRT", frrMRT},
		{"FRR's text", both("show bgp %s unicast")},
		{"FRR's wide text", both("show bgp %s unicast wide")},
		{"FRR's text of all", func() string { return frr.Vtysh("show bgp all") }},
		{"FRR's JSON", both("show bgp %s unicast json")},
		{"FRR's detailed JSON", both("show bgp %s unicast json detail")},
		{"FRR's JSON of all", func() string { return frr.Vtysh("show bgp all json") }},
		{"bgpdump -m -p", func() string {
			text, _ := exec.Command(need.Program(t, "bgpdump"), "-q", "-m", "-p", l.Node("frr").WriteFile("copy", frrMRT())).Output()
			return string(text)
		}},
		{"BIRD's text", func() string { return bird.Control("show route all") }},
		{"BIRD's MRT, appended to", func() string {
			for range 2 {
				bird.Control(`mrt dump table "*" to "/var/tmp/table"`)
			}
			return file("bird", "table")
		}},
		{"OpenBGPD's text", func() string { return open.Control("show rib") }},
		{"OpenBGPD's table-v2", func() string { return file("openbgpd", "table-v2-*") }},
		{"OpenBGPD's table-mp", func() string { return file("openbgpd", "table-mp-*") }},
		{"OpenBGPD's table", func() string { return file("openbgpd", "table-[0-9]*") }},
	} {
		l.Wait(form.name, func() error {
			dump := form.dump()
			source, err := Read(fromText(dump))
			if err != nil {
				return err
			}
			p, table := made(t, source, Settings{}), ""
			for line := range strings.Lines(written(t, p.WriteTable) + written(t, p.Plan6.WriteTable)) {
				table += strings.Join(strings.Fields(line)[:3], " ") + "\n"
			}
			warnings := source.Warnings()
			if table != formTable || len(warnings) > 0 != strings.Contains(form.name, "appended") {
				return fmt.Errorf("%q\n%sfrom:\n%.3000q", warnings, table, dump)
			}
			return nil
		})
	}
}

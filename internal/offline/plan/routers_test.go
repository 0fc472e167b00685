package plan

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
)

// upstream is BIRD announcing routes given as "prefix path", to two routers.
func upstream(address string, asn int, options string, routes ...string) string {
	config := fmt.Sprintf("router id %s;\nprotocol device {}\nprotocol static { ipv4;\n", address)
	for _, route := range routes {
		prefix, path, _ := strings.Cut(route, " ")
		config += fmt.Sprintf("route %s blackhole { bgp_origin = ORIGIN_IGP;", prefix)
		for asn := range strings.FieldsSeq(path) {
			config += " bgp_path.prepend(" + asn + ");"
		}
		config += " };\n"
	}
	config += "}\n"
	for _, router := range []string{"10.1.0.1", "10.1.0.2"} {
		config += fmt.Sprintf("protocol bgp { local as %d; neighbor %s as 65000; connect delay time 1; connect retry time 1; %s }\n", asn, router, options)
	}
	return config
}

// FRR and BIRD each dump their table and log their updates:
//
//	frr  -+- old    AS 65101, 2-byte AS numbers only
//	bird -+- new    AS 200002, with ADD-PATH
func TestDumpsOfRealRouters(t *testing.T) { lab.EachRouterGeneration(t, dumpsOfRealRouters) }

func dumpsOfRealRouters(t *testing.T, routers lab.Routers) {
	bgpdump := need.Program(t, "bgpdump")
	l := lab.New(t, lab.Topology{Links: []lab.Link{
		lab.LAN("lan", "frr eth0 10.1.0.1/24", "bird eth0 10.1.0.2/24", "old eth0 10.1.0.11/24", "new eth0 10.1.0.12/24"),
	}})
	l.UseRouters(routers)
	frr := l.Node("frr").StartFRR(`dump bgp all-et /var/tmp/updates
router bgp 65000
 bgp router-id 10.1.0.1
 no bgp ebgp-requires-policy
 no bgp network import-check
 neighbor 10.1.0.11 remote-as 65101
 neighbor 10.1.0.12 remote-as 200002
 address-family ipv4 unicast
  network 198.51.100.0/24
 address-family ipv6 unicast
  network 2001:db8::/32`)
	bird := l.Node("bird").StartBIRD(`router id 10.1.0.2;
mrtdump "/var/tmp/updates";
mrtdump protocols all;
protocol device {}
protocol static { ipv4; route 198.51.100.0/24 blackhole; }
protocol bgp { local as 65000; neighbor 10.1.0.11 as 65101; ipv4 { import all; export none; }; }
protocol bgp { local as 65000; neighbor 10.1.0.12 as 200002; ipv4 { import all; export none; add paths rx; }; }`)
	const addPath = "ipv4 { import none; export all; add paths tx; };"
	modern := l.Node("new").StartBIRD(upstream("10.1.0.12", 200002, addPath, "8.0.0.0/8 300000 5", "9.0.0.0/8 7"))
	// FRR dumps a prefix without path identifiers if its newest path has none.
	l.Node("frr").WaitRoute("9.0.0.0/8", "10.1.0.12")
	old := l.Node("old").StartBIRD(upstream("10.1.0.11", 65101, "enable as4 off; ipv4 { import none; export all; };",
		"8.0.0.0/8 300000", "9.0.0.0/8 7 7"))

	file := func(router, name string) string { return filepath.Join(l.Node(router).Dir, "tmp", name) }
	expect := func(want string, files ...string) func() error {
		return func() error {
			source, err := Read(Input{Names: files})
			if err != nil {
				return err
			}
			p, err := Make(source, Settings{Range: fib.DefaultRange()}, nil)
			if err != nil {
				return err
			}
			return lab.Equal(fmt.Sprint(source.Warnings(), written(t, p.WriteTable)), fmt.Sprint([]string{}, want))
		}
	}
	const learnt = "8.0.0.0/8\t300000\t10.1.0.11\t11.4.147.224\n9.0.0.0/8\t7\t10.1.0.12\t11.0.0.7\n"
	const own = "198.51.100.0/24\t-\t-\t-\n"
	for router, dump := range map[string]func(){
		"frr":  func() { frr.Configure("dump bgp routes-mrt /var/tmp/table") },
		"bird": func() { bird.Control(`mrt dump table "master4" to "/var/tmp/table"`) },
	} {
		l.Wait(router+"'s log of updates", expect(learnt, file(router, "updates")))
		l.Wait(router+"'s table", func() error {
			err := expect(learnt+own, file(router, "table"))()
			if err != nil {
				os.Remove(file(router, "table"))
				dump()
			}
			return err
		})
		text, err := exec.Command(bgpdump, "-q", "-m", file(router, "table")).Output()
		if err == nil {
			err = expect(learnt+own, l.Node(router).WriteFile("table.txt", string(text)))()
		}
		if err != nil {
			t.Errorf("%s's table through bgpdump: %v\n%s", router, err, text)
		}
	}

	old.Stop()
	modern.Reconfigure(upstream("10.1.0.12", 200002, addPath, "8.0.0.0/8 300000 5"))
	for _, router := range []string{"frr", "bird"} {
		l.Wait(router+"'s table with a lost session and a withdrawal",
			expect("8.0.0.0/8\t300000\t10.1.0.12\t11.4.147.224\n"+own, file(router, "table"), file(router, "updates")))
	}
}

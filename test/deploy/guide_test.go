package deploy

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
)

// The guide's example network, before the migration:
//
//	         reflector   rs    border1 (FRR) -- up1 -- srv1
//	                  \  |    /
//	access ------------ core1 (FRR) -- core2 (BIRD) -- border2 (BIRD) -- up2 -- srv2
//	     \              /               |
//	      +--- box ----+             customer
var guideTopology = lab.Topology{
	Links: []lab.Link{
		lab.Cable("access core1 10.0.1.2/24 198.51.100.1/32", "core1 access"),
		lab.Cable("access box 10.0.2.2/24", "box edge"),
		lab.Cable("box core", "core1 box").WithMTU(1520),
		lab.Cable("rs eth0", "core1 rs"),
		lab.Cable("reflector eth0 10.0.8.2/24", "core1 reflector"),
		lab.Cable("customer eth0 10.0.9.2/24 "+inCustomer+"/32", "core2 customer"),
		lab.Cable("core1 core2", "core2 core1").WithMTU(1520),
		lab.Cable("core1 border1", "border1 core").WithMTU(1520),
		lab.Cable("core2 border2", "border2 core").WithMTU(1520),
		lab.Cable("border1 edge", "up1 eth0 100.64.1.1/24"),
		lab.Cable("border2 edge", "up2 eth0 100.64.2.1/24"),
		lab.Cable("up1 eth1 100.64.11.1/24", "srv1 eth0 100.64.11.2/24"),
		lab.Cable("up2 eth1 100.64.12.1/24", "srv2 eth0 100.64.12.2/24"),
	},
	Routes: map[string][]string{
		"reflector": {"default via 10.0.8.1"},
		"access":    {"default via 10.0.1.1"},
		"up1":       {"default via 100.64.11.2"}, "srv1": {"default via 100.64.11.1"},
		"up2": {"default via 100.64.12.2"}, "srv2": {"default via 100.64.12.1"},
	},
	Internet: []string{"srv1", "srv2"},
	Inside:   []string{"10.0.0.0/8", "100.64.0.0/16", "192.0.2.0/24", "198.51.100.0/24"},
}

const (
	startFRR = `install -o frr -g frr /testdata/$(hostname).conf /etc/frr/frr.conf
		sed -i s/^bgpd=no/bgpd=yes/ /etc/frr/daemons; systemctl start frr`
	startBIRD = "cp /testdata/$(hostname).conf /etc/bird/bird.conf; systemctl start bird"
	// Some Docker engines cannot grant the unit's CAP_BPF and CAP_PERFMON.
	// CAP_SYS_ADMIN includes both, and the rest of the unit's sandbox stays.
	allowXDP = `mkdir /etc/systemd/system/asnfwd.service.d
		printf '[Service]\nCapabilityBoundingSet=CAP_SYS_ADMIN\nAmbientCapabilities=CAP_SYS_ADMIN\n' >/etc/systemd/system/asnfwd.service.d/xdp.conf
	`
)

var guideMachines = []struct {
	name, start string
	ports       []string
}{
	{"rs", "ip route add default via 10.0.4.1", []string{"eth0 10.0.4.2/24"}},
	{"box", allowXDP, []string{"edge 10.0.2.1/24", "core 10.0.3.2/24"}},
	{"core1", startFRR, []string{"lo 10.255.0.1/32", "access 10.0.1.1/24", "box 10.0.3.1/24", "rs 10.0.4.1/24", "reflector 10.0.8.1/24", "core2 10.0.5.1/24", "border1 10.0.6.1/24"}},
	{"core2", startBIRD, []string{"lo 10.255.0.2/32", "core1 10.0.5.2/24", "border2 10.0.7.1/24", "customer 10.0.9.1/24"}},
	{"border1", allowXDP + startFRR, []string{"lo 10.255.0.11/32", "core 10.0.6.2/24", "edge 100.64.1.2/24"}},
	{"border2", startBIRD, []string{"lo 10.255.0.12/32", "core 10.0.7.2/24", "edge 100.64.2.2/24"}},
}

const (
	// tablePrefixes of tableOrigins are offered by both upstreams.
	tablePrefixes, tableOrigins = 500, 10
	// tied is as near by one upstream as by the other, so its exit may change.
	tied = "198.19.255.1"
	// inCustomer is an address of the BGP customer's.
	inCustomer = "192.0.2.1"
)

const reflectorConfig = `router id 10.0.8.2;
protocol device {}
protocol static { ipv4; route 10.0.0.0/8 via 10.0.8.1; }
template bgp inside {
  local 10.0.8.2 as 65000; rr client; passive on; error wait time 1, 1;
  ipv4 { import all; export where source = RTS_BGP; };
}
protocol bgp from inside { neighbor 10.255.0.1 as 65000; }
protocol bgp from inside { neighbor 10.255.0.2 as 65000; }
protocol bgp from inside { neighbor 10.255.0.11 as 65000; }
protocol bgp from inside { neighbor 10.255.0.12 as 65000; }
`

// guideTable returns each upstream's routes, and where some destinations come out.
func guideTable() (up1, up2 []string, exits map[netip.Addr]string) {
	up1 = []string{"203.0.113.0/25", "198.19.255.0/24 64600"}
	// AS 131073's locator lies inside its own prefix.
	up2 = []string{"203.0.113.128/25", "198.19.255.0/24 64600", "11.2.0.0/16 131073"}
	at := map[string]string{"203.0.113.1": "srv1", "203.0.113.129": "srv2", "11.2.3.4": "srv2"}
	for i := range tablePrefixes {
		network := fmt.Sprintf("198.%d.%d.", 18+i/256, i%256)
		near, far := fmt.Sprintf("%s0/24 %d", network, 64500+i%tableOrigins), fmt.Sprintf("%s0/24 64999 %d", network, 64500+i%tableOrigins)
		server := "srv1"
		if i%3 == 0 {
			near, far, server = far, near, "srv2"
		}
		up1, up2 = append(up1, near), append(up2, far)
		if i%50 == 0 {
			at[network+"1"] = server
		}
	}
	exits = map[netip.Addr]string{}
	for address, server := range at {
		exits[netip.MustParseAddr(address)] = server
	}
	return up1, up2, exits
}

type guideLab struct {
	*lab.Lab
	machines map[string]machine
	exits    map[netip.Addr]string
	customer *lab.Upstream
}

func startGuideLab(t *testing.T) guideLab {
	g := guideLab{Lab: lab.New(t, guideTopology), machines: map[string]machine{}}
	var up1, up2 []string
	up1, up2, g.exits = guideTable()
	g.Node("up1").StartUpstream(lab.Peer{Address: netip.MustParseAddr("100.64.1.1"), ASN: 65200}, 65000, []string{"100.64.1.2"}, up1...)
	g.Node("up2").StartUpstream(lab.Peer{Address: netip.MustParseAddr("100.64.2.1"), ASN: 65300}, 65000, []string{"100.64.2.2"}, up2...)
	g.Node("reflector").StartBIRD(reflectorConfig)
	g.customer = g.Node("customer").StartUpstream(lab.Peer{Address: netip.MustParseAddr("10.0.9.2"), ASN: 64700}, 65000, []string{"10.0.9.1"}, "192.0.2.0/24")
	var starts errgroup.Group
	for _, spec := range guideMachines {
		m := boot(t, g.Lab, spec.name, spec.ports...)
		g.machines[spec.name] = m
		run(t, "docker", "cp", packageFile(runtime.GOARCH+".deb"), m.id+":/root/")
		starts.Go(func() error {
			_, err := m.try(spec.start)
			return err
		})
	}
	must(t, starts.Wait())
	g.wantFullTable(t)
	for _, upstream := range []string{"1", "2"} {
		g.Node("up"+upstream).WaitRoute("198.51.100.0/24", "100.64."+upstream+".2")
		g.machines["border"+upstream].run(t, "until ip route show 198.51.100.0/25 | grep via; do sleep 0.2; done")
	}
	g.Node("access").WaitReach("customer", inCustomer)
	// Both upstreams' paths must have met at the reflector before the customer's table is final.
	g.Wait("the customer to have the best paths, and our own two prefixes", func() error {
		table := g.customerTable()
		longer := slices.ContainsFunc(slices.Collect(maps.Values(table)), func(path string) bool { return strings.Contains(path, "64999") })
		return cmp.Or(lab.Equal(len(table), tablePrefixes+4+2), lab.Equal(longer, false), lab.Equal(table["198.19.255.0/24"], "65000 65200 64600"))
	})
	return g
}

// customerTable returns the AS path of each prefix that the BGP customer has from us.
func (g guideLab) customerTable() map[string]string {
	table := map[string]string{}
	routes := g.customer.Control("show route protocol session1 all")
	for _, m := range regexp.MustCompile(`(?ms)^(\d\S+/\d+) .*?_path: ([^\n]*)`).FindAllStringSubmatch(routes, -1) {
		table[m[1]] = m[2]
	}
	return table
}

func (g guideLab) wantFullTable(t *testing.T) {
	for _, router := range []string{"core1", "core2", "border1", "border2"} {
		g.Wait(router+" to hold the full table and no locator", func() error {
			table, locators := g.routes(t, router)
			return lab.Equal([2]int{table, locators}, [2]int{tablePrefixes + 4, 0})
		})
	}
}

// routes counts the Internet's prefixes and the locators in a router's kernel.
func (g guideLab) routes(t *testing.T, router string) (table, locators int) {
	routes, err := g.machines[router].inNetwork("ip route")
	must(t, err)
	for _, destination := range destinations(routes) {
		if isLocator(destination) {
			locators++
		} else if !isOurs(destination) && destination != "192.0.2.0/24" {
			table++
		}
	}
	return table, locators
}

// step is one block of commands, and the heading that it stands under.
type step struct {
	heading, script string
	on              []string
}

func readGuide(t *testing.T) []step {
	var text []byte
	for _, tutorial := range []string{"plan.md", "small-core.md", "rollback.md"} {
		page, err := os.ReadFile(filepath.Join(need.Checkout(), "docs/guide", tutorial))
		must(t, err)
		text = append(text, page...)
	}
	var steps []step
	var heading string
	for _, m := range regexp.MustCompile("(?ms)^#{1,3} ([^\n]*)$|^```sh\n(.*?)^```$").FindAllStringSubmatch(string(text), -1) {
		if m[1] != "" {
			heading = m[1]
			continue
		}
		first, _, _ := strings.Cut(m[2], "\n")
		on, ok := strings.CutPrefix(first, "# on ")
		if !ok {
			t.Fatalf("this block does not say where it runs:\n%s", m[2])
		}
		steps = append(steps, step{heading, m[2], strings.Split(on, ", ")})
	}
	return steps
}

func (g guideLab) follow(t *testing.T, steps []step, stream *lab.Stream) {
	for _, s := range steps {
		for _, name := range s.on {
			var out string
			if name == "access" {
				out = g.Node(name).Run("sh", "-ec", s.script)
			} else {
				out = g.machines[name].run(t, s.script)
			}
			t.Logf("%s, on %s, done at %s:\n%s", s.heading, name, time.Now().Format(time.StampMilli), out)
			// birdc reports a mistake in its output alone.
			if strings.Contains(s.script, "birdc configure") && !strings.Contains(out, "Reconfigur") {
				t.Fatalf("BIRD refused:\n%s", s.script)
			}
			// Every destination is tried in every state that the network passes through.
			stream.Continue(2 * len(g.exits))
		}
	}
}

func TestTheDeploymentGuideLosesNoPacket(t *testing.T) {
	needDocker(t)
	t.Parallel()
	built(t, buildNodeImage, buildPackages)
	steps := readGuide(t)
	rollback := slices.IndexFunc(steps, func(s step) bool { return strings.HasPrefix(s.heading, "Undo") })
	g := startGuideLab(t)
	const kernelState = "ip rule; ip -brief link; ip route show table all proto 254"
	before := g.machines["border1"].run(t, kernelState)

	access := g.Node("access")
	to := lab.Addrs(tied)
	for address := range g.exits {
		to = append(to, address)
	}
	stream, fromCustomer := access.Stream(300, append(to, lab.Addrs(inCustomer)...)...), g.Node("customer").Stream(100, to...)
	customerTable := g.customerTable()
	wantSameCustomerTable := func(when string) {
		if err := lab.EqualMaps(g.customerTable(), customerTable); err != nil {
			t.Errorf("the BGP customer's table %s: %v", when, err)
		}
	}
	var pings []*lab.Process
	for _, server := range []string{"203.0.113.1", "203.0.113.129"} {
		pings = append(pings, access.Start("ping", "-n", "-I", "198.51.100.1", "-s", "1472", "-M", "do", "-i", "0.05", "-c", "12000", server))
	}

	g.follow(t, steps[:rollback], stream)
	for _, router := range []string{"core1", "core2"} {
		g.Wait(router+" to hold locators alone", func() error {
			table, locators := g.routes(t, router)
			return lab.Equal([2]int{table, locators}, [2]int{0, 2})
		})
	}
	fromCustomer.Continue(2 * len(to))
	wantSameCustomerTable("after the migration")
	for _, want := range []struct{ box, datapath, counter string }{
		{"box", "xdp", "translated"}, {"border1", "xdp", "restored"}, {"border2", "tun", "restored"},
	} {
		s := parseStatus(t, g.machines[want.box].run(t, "asnfwd status --json"))
		if s.Datapath != want.datapath || s.Counters[want.counter] == 0 || len(s.Warnings) > 0 {
			t.Errorf("want %+v and no warning, got %s (%s), %v, %q", want, s.Datapath, s.DatapathReason, s.Counters, s.Warnings)
		}
	}
	// BIRD's small table is in the kernel under the same protocol as its own routes.
	for address, rule := range map[string]string{"203.0.113.129": "local_exit", "198.18.1.1": "exit_locator", "10.255.0.1": "native"} {
		out := g.machines["border2"].run(t, "asnfwd lookup "+address)
		if !strings.Contains(out, rule+":") {
			t.Errorf("border2 should use the rule %s, and says\n%s", rule, out)
		}
	}
	for _, upstream := range []string{"up1", "up2"} {
		routes := g.Node(upstream).BGPRoutes()
		if len(routes) != 1 {
			t.Errorf("%s was sent more than our aggregate: %v", upstream, routes)
		}
	}

	g.follow(t, steps[rollback:], stream)
	g.wantFullTable(t)
	wantSameCustomerTable("after the rollback")
	after := g.machines["border1"].run(t, kernelState)
	if after != before {
		t.Errorf("border1 was\n%s\nand is now\n%s", before, after)
	}

	for from, report := range map[string]lab.Report{"access": stream.Stop(), "customer": fromCustomer.Stop()} {
		t.Logf("from %s: %v", from, report)
		if report.Lost > 0 || report.Duplicates > 0 {
			t.Errorf("from %s: %v; %s", from, report, report.FirstLost())
		}
		for address, server := range g.exits {
			path := report.Path(address)
			if !slices.Equal(path, []string{server}) {
				t.Errorf("packets from %s to %v came out at %v, want %s", from, address, path, server)
			}
		}
	}
	for _, ping := range pings {
		wantEveryReply(t, ping)
	}
}

// wantEveryReply looks for gaps in the sequence, since ping's own summary
// counts a request that is still under way as lost.
func wantEveryReply(t *testing.T, ping *lab.Process) {
	const reply = "1480 bytes from"
	replies := strings.Count(ping.Output(), reply)
	ping.WaitOutput(fmt.Sprintf("icmp_seq=%d ttl", replies+20))
	ping.Signal(syscall.SIGINT)
	_ = ping.Wait()
	for seq := 1; seq <= replies; seq++ {
		if !strings.Contains(ping.Output(), fmt.Sprintf("icmp_seq=%d ttl", seq)) {
			t.Fatalf("ping %d of %d was not answered", seq, replies)
		}
	}
	t.Logf("%d pings, all answered", replies)
}

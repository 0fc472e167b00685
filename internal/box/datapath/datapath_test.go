package datapath

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	ossignal "os/signal"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/exits"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/test/lab"
)

// A Datapath lives in its process's namespace, so the tests run their own
// binary in a lab's node, with a scenario in this variable.
const scenarioVariable = "ASNFWD_TEST_SCENARIO"

// scenario is a box whose i-th exit has the prefix of behind(i).
type scenario struct {
	Kind  string
	Edge  []string
	Exits []netip.Addr
	// Family is that of the exits and prefixes.
	Family lab.Family
}

func behind(i int) netip.Addr { return netip.AddrFrom4([4]byte{100, 100 + byte(i>>8), byte(i), 1}) }

// report is what the box prints each time that Changed is signalled.
type report struct {
	Exits    []exits.Exit
	Interior []netip.Prefix
}

func TestMain(m *testing.M) {
	text := os.Getenv(scenarioVariable)
	if text == "" {
		os.Exit(m.Run())
	}
	if err := play(text); err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
}

func play(text string) error {
	var s scenario
	if err := json.Unmarshal([]byte(text), &s); err != nil {
		return err
	}
	ctx, stop := ossignal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	o := Options{Range: fib.DefaultRange(), Box: config.Box{
		Edge: s.Edge, Core: []string{"core"}, Protocol: 254, Datapath: s.Kind, ProbeInterval: 50 * time.Millisecond,
	}}
	locators := o.Range
	if s.Family == lab.IPv6 {
		o.Range6, locators = fib.DefaultRange6(), fib.DefaultRange6()
	}
	d, err := Open(o)
	if err != nil {
		return err
	}
	for i, exit := range s.Exits {
		id := fib.TargetID(i + 1)
		d.Apply(locators, fib.Changes{
			Exits:    []fib.ExitChange{{Exit: exit, Locator: locators.Exit(exit)}},
			Targets:  []fib.TargetChange{{ID: id, Target: fib.Target{Exit: exit}}},
			Prefixes: []fib.PrefixChange{{Prefix: s.Family.Prefix(netip.PrefixFrom(behind(i), 24).Masked()), ID: id}},
		})
	}
	d.Synced()
	for {
		select {
		case <-d.Changed():
			_ = json.NewEncoder(os.Stdout).Encode(report{d.Exits.Own(), slices.Concat(d.Routes.Interior(locators))})
		case <-ctx.Done():
			return d.Close()
		}
	}
}

// exchange is a box whose edge port is on a LAN with three upstreams:
//
//	router -- box -- ix -- up0, up1, up2
type exchange struct {
	*lab.Lab
	box     *lab.Node
	process *lab.Process
	edge    []string
	family  lab.Family
}

func newExchange(t *testing.T) *exchange { return newExchangeIn(t, lab.IPv4) }

func eachFamily(t *testing.T, test func(*testing.T, *exchange, lab.Family)) {
	t.Parallel()
	for _, f := range lab.Families {
		t.Run(f.String(), func(t *testing.T) { test(t, newExchangeIn(t, f), f) })
	}
}

func newExchangeIn(t *testing.T, f lab.Family) *exchange {
	t.Parallel()
	l := lab.New(t, lab.Topology{
		IPv6: f == lab.IPv6,
		Links: []lab.Link{
			lab.Cable("router box 10.0.1.1/24", "box core 10.0.1.2/24").WithMTU(1600),
			lab.LAN("ix", "box edge 100.64.0.1/22", "up0 eth0 100.64.0.10/22", "up1 eth0 100.64.0.11/22", "up2 eth0 100.64.0.12/22"),
		},
		Routes: map[string][]string{
			"router": {"default via 10.0.1.2"}, "box": {"11.0.0.0/8 via 10.0.1.1"},
			"up0": {"default via 100.64.0.1"}, "up1": {"default via 100.64.0.1"}, "up2": {"default via 100.64.0.1"},
		},
		Internet: []string{"up0", "up1", "up2"},
		Inside:   []string{"10.0.0.0/16", "100.64.0.0/16"},
	})
	return &exchange{Lab: l, box: l.Node("box"), edge: []string{"edge"}, family: f}
}

func (x *exchange) start(kind string, exits ...netip.Addr) {
	text, _ := json.Marshal(scenario{kind, x.edge, exits, x.family})
	self, _ := os.Executable()
	x.process = x.box.Start("env", scenarioVariable+"="+string(text), self)
	x.process.WaitOutput(`{"Exits"`)
}

// ip runs commands in the box, in the scenario's family.
func (x *exchange) ip(lines ...string) { x.box.IP(x.family.Texts(lines...)...) }

func (x *exchange) latest() (r report) {
	for line := range strings.Lines(x.process.Output()) {
		if strings.HasPrefix(line, `{"Exits"`) && strings.HasSuffix(line, "\n") {
			r = report{}
			_ = json.Unmarshal([]byte(line), &r)
		}
	}
	return r
}

func (x *exchange) waitExits(want string) {
	x.Wait("the exits", func() error {
		var exits []string
		for _, e := range x.latest().Exits {
			exits = append(exits, fmt.Sprintf("{%v %s %v}", e.Address, e.Port, e.Up))
		}
		return lab.Equal(fmt.Sprint(exits), x.family.Text(want))
	})
}

func (x *exchange) waitInterior(want string) {
	x.Wait("the interior routes", func() error { return lab.Equal(fmt.Sprint(x.latest().Interior), x.family.Text(want)) })
}

func TestHundredsOfExitsOnOneLAN(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"tun", "xdp"} {
		t.Run(kind, func(t *testing.T) {
			x := newExchange(t)
			var exits, destinations []netip.Addr
			addresses := map[string][]string{}
			owner := func(i int) string { return fmt.Sprint("up", i%3) }
			for i := range 300 {
				exits = append(exits, netip.AddrFrom4([4]byte{100, 64, byte(1 + i/200), byte(1 + i%200)}))
				destinations = append(destinations, behind(i))
				addresses[owner(i)] = append(addresses[owner(i)], fmt.Sprintf("address add %v/22 dev eth0", exits[i]))
			}
			for name, lines := range addresses {
				x.Node(name).IP(lines...)
			}
			// The kernel's own routes must have no say.
			x.box.IP("route add default via 100.64.0.10")
			x.start(kind, exits...)
			at := x.Node("router").Probe(destinations...)
			for i, to := range destinations {
				if at[to] != owner(i) {
					t.Fatalf("a packet for exit %v came out at %q, want %s", exits[i], at[to], owner(i))
				}
			}
			x.process.Stop()
			rules := x.box.Run("ip", "rule")
			if strings.Count(rules, "\n") != 3 {
				t.Errorf("rules were left:\n%s", rules)
			}
		})
	}
}

func TestStrictReversePathGoesByTheBoxsTable(t *testing.T) {
	x := newExchange(t)
	x.box.Sysctl("net.ipv4.conf.all.rp_filter", "1")
	x.start("tun", lab.Addrs("100.64.0.10", "10.0.9.1")...)
	// The kernel has a route to neither source.
	ping := func(source netip.Addr, wait string) error {
		_, err := x.Node("up0").Try("ping", "-n", "-c1", "-W"+wait, "-I", source.String(), "10.0.1.1")
		return err
	}
	seen := x.Node("router").Capture("box")
	if ping(behind(1), "0.1") == nil {
		t.Error("a source from across the core was answered")
	}
	if err := ping(behind(0), "20"); err != nil {
		t.Error(err)
	}
	for _, f := range seen.Frames() {
		if f.IP() != nil && netip.AddrFrom4([4]byte(f.IP()[12:])) == behind(1) {
			t.Error("a source from across the core was let in")
		}
	}
}

func TestExitsAreFoundAndWatched(t *testing.T) { eachFamily(t, testExitsAreFoundAndWatched) }

func testExitsAreFoundAndWatched(_ *testing.T, x *exchange, f lab.Family) {
	x.ip("route add 100.64.9.1 via 100.64.0.11", "route add 10.0.9.0/24 via 10.0.1.1", "route add default via 100.64.0.12")
	// The box itself, two neighbors, one that never answers, one a hop away,
	// one across the core and one that only the default leads to.
	x.start("tun", f.Addrs("10.0.1.2", "100.64.0.10", "100.64.0.11", "100.64.0.99", "100.64.9.1", "10.0.9.1", "100.64.8.1")...)
	state := func(first, second, silent, far bool) string {
		return fmt.Sprintf("[{10.0.1.2  true} {100.64.0.10 edge %v} {100.64.0.11 edge %v} {100.64.0.99 edge %v} {100.64.9.1 edge %v}]", first, second, silent, far)
	}
	x.waitExits(state(true, true, true, true))
	x.Node("router").WaitReach("up1", f.Addr(behind(4)).String())

	// An exit that stops answering is down, but still gets what has no backup.
	up1 := x.Node("up1")
	probes := up1.Capture("eth0")
	probes.Wait("a probe of a known neighbor", isUnicastProbe)
	x.ip("neighbor replace 100.64.0.11 dev edge nud permanent lladdr " + strings.TrimSpace(up1.Run("cat", "/sys/class/net/eth0/address")))
	up1.IP("link set eth0 arp off")
	up1.NFT("table ip6 t { chain c { type filter hook input priority 0; icmpv6 type nd-neighbor-solicit drop; }; }")
	x.waitExits(state(true, false, true, false))
	x.Node("router").WaitReach("up1", f.Addr(behind(2)).String())
	up1.IP("link set eth0 address 02:00:00:00:00:11", "link set eth0 arp on")
	up1.NFT("flush ruleset")
	x.waitExits(state(true, true, true, true))

	x.ip("route del 100.64.9.1")
	x.waitExits(state(true, true, true, false))
	x.ip("route add 100.64.9.1 via 100.64.0.12")
	x.waitExits(state(true, true, true, true))
	x.Node("router").WaitReach("up2", f.Addr(behind(4)).String())

	x.Node("ix").IP("link set box down")
	x.waitExits(state(false, false, false, false))
	x.Node("ix").IP("link set box up")
	x.waitExits(state(true, true, true, true))

	// A covering route is no sign of life; the exit's own route, moved, is.
	x.ip("route add 100.64.0.0/10 via 10.0.1.1", "link set edge down")
	x.waitExits(state(false, false, false, false))
	x.ip("route add 100.64.9.1 via 10.0.1.1", "link set edge up")
	x.waitExits(strings.Replace(state(true, true, true, true), " {100.64.9.1 edge true}", "", 1))
	x.Node("router").WaitReach("up0", f.Addr(behind(1)).String())
}

func TestInteriorRoutesAreFollowedBesideAFullTable(t *testing.T) {
	eachFamily(t, testInteriorRoutesAreFollowedBesideAFullTable)
}

func testInteriorRoutesAreFollowedBesideAFullTable(_ *testing.T, x *exchange, f lab.Family) {
	table := func(count int, protocol string) (lines []string) {
		for i := range count {
			lines = append(lines, fmt.Sprintf("route replace 100.100.%d.%d via 100.64.0.10 proto %s", i>>8, i&255, protocol))
		}
		return lines
	}
	x.ip(append(table(1000, "bgp"), "route add default via 10.0.1.1", "route add 11.0.0.7 via 10.0.1.1")...)
	x.start("tun")
	x.waitInterior("[10.0.1.0/24 100.64.0.0/22]")

	x.ip(append(table(2000, "bgp"), "route add 10.0.7.0/24 via 10.0.1.1 proto ospf", "route add blackhole 10.0.0.0/16")...)
	x.waitInterior("[10.0.0.0/16 10.0.1.0/24 10.0.7.0/24 100.64.0.0/22]")

	// BIRD's number says nothing of where a route came from.
	if f == lab.IPv4 {
		x.ip(table(1, "bird")...)
		x.waitInterior("[10.0.0.0/16 10.0.1.0/24 10.0.7.0/24 100.64.0.0/22 100.100.0.0/32]")
		x.ip(table(kernel.InteriorLimit+1, "bird")...)
		x.process.WaitOutput("taken for BGP's")
	}

	// The kernel says nothing of the routes that go with a link.
	x.ip("link set core down")
	x.waitInterior("[10.0.0.0/16 100.64.0.0/22]")
}

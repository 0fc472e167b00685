package fabric

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/fabric/fabriclab"
	"github.com/asnfwd/asnfwd/test/lab"
)

const usual, detour = "s4 s6 s7 s8 s11 s15 s17 s18 s2", "s4 s6 s7 s9 s13 s16 s17 s18 s2"

type campus struct {
	*fabriclab.Fabric
	taps *fabriclab.Taps
	rs   *lab.Daemon
}

func startCampus(t *testing.T) *campus {
	links, err := os.ReadFile(need.Shared(t, "data/campus.links"))
	if err != nil {
		t.Fatal(err)
	}
	f := fabriclab.New(t, fabriclab.Options{
		Links: string(links), Hosts: 3, Capacity: map[string]string{"s7 s8": "100k"}, TwoRouteServers: true,
		// Every link has a portable end, where it can be captured.
		Portable: strings.Fields("s1 s5 s6 s8 s9 s10 s12 s14 s15 s16 s18 s19"),
	})
	f.UseFastBinary()
	f.Start()
	f.WaitReady()
	return &campus{Fabric: f, rs: f.Daemons["rs1"], taps: f.Tap()}
}

func TestCampus(t *testing.T) {
	t.Parallel()
	scenario := lab.Scenarios(t, startCampus)
	scenario("frames follow the shortest paths", shortestPaths)
	scenario("a drained link or relay is avoided", drainInCampus)
	scenario("a pin moves one pair of hosts", pinInCampus)
	scenario("a congested link is avoided", congestion)
	scenario("restarts lose nothing", restartsInCampus)
	scenario("slices stay apart", slicesStayApart)
}

// wantTrace checks the path of a datagram between the hosts of its two boxes.
func (c *campus) wantTrace(t *testing.T, fromHost, toHost int, want string) []fabriclab.Hop {
	t.Helper()
	nodes := strings.Fields(want)
	from, _ := fabriclab.Host(nodes[0], fromHost)
	to, address := fabriclab.Host(nodes[len(nodes)-1], toHost)
	hops := c.taps.Trace(from, to, address)
	got := fabriclab.Nodes(hops)
	if got != want {
		t.Errorf("from %s to %s: captured %q, want %q", from, to, got, want)
	}
	return hops
}

func shortestPaths(t *testing.T, c *campus) {
	for _, want := range []string{"s3 s19 s17 s15 s11 s8 s7 s5 s1", "s3 s19 s17 s18 s2", "s3 s19 s17 s15 s11 s8 s7 s6 s4", usual} {
		hops := c.wantTrace(t, 0, 1, want)
		for i, h := range hops {
			// A relay changes only the addresses and the hop limit.
			if h.EtherType() != label.TypeKey || int(h.Frame[16]) != label.HopLimit-i || string(h.Frame[17:]) != string(hops[0].Frame[17:]) {
				t.Errorf("from %s to %s: %x\nat first: %x", h.From, h.To, h.Frame, hops[0].Frame)
			}
		}
	}
	one, other := c.Show("rs1"), c.Show("rs2")
	if fmt.Sprint(one.Nodes) != fmt.Sprint(other.Nodes) || len(one.Links) != 28 {
		t.Errorf("the route servers have\n%+v and\n%+v", one, other)
	}
	dot := c.rs.Run("fabric", "show", "--dot")
	if !strings.Contains(dot, `"s7" -- "s8"`) {
		t.Errorf("got %s", dot)
	}
}

// lossless checks that no packet from h4a to an address is lost while do runs.
func (c *campus) lossless(t *testing.T, to string, do func()) {
	t.Helper()
	c.Node("h4a").Ping(to)
	stream := c.Node("h4a").Stream(100, lab.Addrs(to)...)
	stream.Continue(10)
	do()
	stream.Continue(10)
	report := stream.Stop()
	if report.Lost+report.Duplicates > 0 {
		t.Errorf("%v; %s", report, report.FirstLost())
	}
}

func drainInCampus(t *testing.T, c *campus) {
	c.lossless(t, "10.2.0.1", func() {
		for _, nodes := range [][]string{{"s7", "s8"}, {"s11"}} {
			// The boxes use the first route server's map, and obey both.
			c.Daemons["rs2"].Run(append([]string{"fabric", "drain"}, nodes...)...)
			c.WaitPaths(detour)
			c.wantTrace(t, 0, 0, detour)
			c.Daemons["rs2"].Run(append([]string{"fabric", "undrain"}, nodes...)...)
			c.WaitPaths(usual)
			c.wantTrace(t, 0, 0, usual)
		}
	})
	if _, err := c.rs.Try("fabric", "drain", "s6"); err == nil || !strings.Contains(err.Error(), "would cut the fabric") {
		t.Errorf("got %v", err)
	}
}

func pinInCampus(t *testing.T, c *campus) {
	const own, pinned = "s4 s6 s7 s8 s11 s15 s17 s19 s3", "s4 s6 s13 s19 s3"
	waitPins := func(want bool) {
		c.Wait("the pin", func() error {
			return lab.Equal(strings.Contains(c.Daemons["s4"].Run("fabric", "path", "s4", "s3"), pinned), want)
		})
	}
	c.lossless(t, "10.3.0.2", func() {
		c.rs.Run("fabric", "pin", "10.4.0.1", "10.3.0.2/32", "--via", "s6,s13,s19")
		waitPins(true)
		for pair := range 9 {
			c.wantTrace(t, pair/3, pair%3, map[bool]string{true: pinned, false: own}[pair == 1])
		}
		c.wantTrace(t, 1, 0, "s3 s19 s17 s15 s11 s8 s7 s6 s4")
		c.rs.Run("fabric", "unpin", "10.4.0.1", "10.3.0.2")
		waitPins(false)
		c.wantTrace(t, 0, 1, own)
	})
	if _, err := c.rs.Try("fabric", "pin", "10.4.0.1", "10.3.0.2", "--via", "s6,s19"); err == nil || !strings.Contains(err.Error(), "not adjacent") {
		t.Errorf("got %v", err)
	}
}

func congestion(t *testing.T, c *campus) {
	// 400 frames of 66 bytes a second are twice the link's capacity.
	stream := c.Node("h4a").Stream(400, lab.Addrs("10.2.0.1")...)
	c.WaitPaths(detour)
	c.wantTrace(t, 1, 1, detour)
	c.wantTrace(t, 1, 1, "s1 s5 s7 s8 s11 s15 s17 s18 s2")
	stream.Stop()
	c.WaitPaths(usual)
	c.wantTrace(t, 1, 1, usual)
}

func (c *campus) keys() map[string]uint32 {
	keys := map[string]uint32{}
	for _, n := range c.Show("rs1").Nodes {
		keys[n.Name] = n.Key
	}
	return keys
}

func restartsInCampus(t *testing.T, c *campus) {
	keys := c.keys()
	c.lossless(t, "10.2.0.1", func() {
		// Both are on XDP, and on the path.
		c.Daemons["s7"].Kill()
		c.Daemons["s17"].Stop()
		c.Daemons["rs1"].Kill()
		c.Daemons["rs2"].Kill()
		c.Daemons["s17"].Start()
		c.Daemons["rs1"].Start()
		c.Wait("the route server to have the path", func() error { return lab.Equal(c.Paths("rs1", "s4", "s2"), usual) })
		if !maps.Equal(c.keys(), keys) {
			t.Errorf("the keys were %v, and are %v", keys, c.keys())
		}
		c.wantTrace(t, 0, 0, usual)
		c.Daemons["s7"].Start()
		c.Daemons["rs2"].Start()
		c.WaitReady()
	})
}

func slicesStayApart(t *testing.T, c *campus) {
	var hosts [][2]string
	for _, box := range c.Boxes() {
		for n := range 3 {
			name, address := fabriclab.Host(box, n)
			hosts = append(hosts, [2]string{name, address})
		}
	}
	c.Fabric.Fabric = "slices: {red: [s1, s5, s7, s8, s11, s18, s2], blue: [s4, s6, s7, s9, s13, s19, s3]}"
	for _, name := range []string{"rs1", "rs2"} {
		c.Daemons[name].Reload(c.Config(name))
	}
	for _, path := range []string{"s1 s5 s7 s8 s11 s18 s2", "s2 s18 s11 s8 s7 s5 s1", "s4 s6 s7 s9 s13 s19 s3", "s3 s19 s13 s9 s7 s6 s4"} {
		c.WaitPaths(path)
		c.wantTrace(t, 0, 0, path)
	}
	var answered atomic.Int32
	var pings sync.WaitGroup
	for _, from := range hosts {
		node := c.Node(from[0])
		for _, to := range slices.DeleteFunc(slices.Clone(hosts), func(to [2]string) bool { return to == from }) {
			pings.Go(func() {
				if _, err := node.Try("ping", "-n", "-c", "1", "-W", "4", to[1]); err == nil {
					answered.Add(1)
				}
			})
		}
	}
	pings.Wait()
	if answered.Load() != 60 {
		t.Errorf("%d of 132 pings were answered, want 60", answered.Load())
	}
	got := c.Daemons["s4"].Status().Counters["drop_label_no_path"]
	if got != 18 {
		t.Errorf("s4 counted %d pings to the other slice, want 18", got)
	}
}

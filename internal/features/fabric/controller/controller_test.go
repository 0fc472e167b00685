package controller

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/features/fabric/api"
	"github.com/asnfwd/asnfwd/internal/features/fabric/lldp"
	"github.com/asnfwd/asnfwd/internal/features/fabric/message"
	"github.com/asnfwd/asnfwd/internal/features/fabric/plan"
	"github.com/asnfwd/asnfwd/internal/features/fabric/topology"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

const usual, detour = "s4 s6 s7 s8 s11 s15 s17 s18 s2", "s4 s6 s7 s9 s13 s16 s17 s18 s2"

// campus plays the nodes of campus.links to any number of controllers.
type campus struct {
	t     *testing.T
	now   time.Time
	nodes map[string]*message.Report
	// silent are the nodes whose daemons are gone.
	silent map[string]bool
}

func newCampus(t *testing.T) *campus {
	m, err := plan.Read(need.Shared(t, "data/campus.links"))
	if err != nil {
		t.Fatal(err)
	}
	n := &campus{t, time.Date(2030, 1, 2, 12, 0, 0, 0, time.UTC), map[string]*message.Report{}, map[string]bool{}}
	for i, node := range m.Nodes {
		r := &message.Report{Node: topology.Node{Name: node.Name, Box: node.Box}, ID: netip.AddrFrom4([4]byte{10, 255, 0, byte(i + 1)})}
		n.nodes[node.Name] = r
		if node.Box {
			r.Prefixes = []netip.Prefix{netip.MustParsePrefix("10." + node.Name[1:] + ".0.0/24")}
		}
	}
	for _, l := range m.Links {
		for _, ends := range [][2]topology.End{{l.A, l.B}, {l.B, l.A}} {
			near, far := n.nodes[ends[0].Node], n.nodes[ends[1].Node]
			peer := message.Peer{End: ends[1], PortName: near.Name, ID: far.ID, Box: far.Box, Cost: l.Cost, MTU: 1500}
			near.Ports = append(near.Ports, message.Port{Name: far.Name, State: lldp.Up, Cost: 1, MTU: 1500, Peer: peer})
		}
	}
	return n
}

func (n *campus) port(node, toward string) *message.Port {
	ports := n.nodes[node].Ports
	return &ports[slices.IndexFunc(ports, func(p message.Port) bool { return p.Name == toward })]
}

func (n *campus) start(id byte, dir string) *Controller {
	o := Options{Settings: Settings{Paths: 1, Threshold: 0.8}, ID: netip.AddrFrom4([4]byte{10, 0, 0, id}), Nodes: map[netip.Addr]bool{}}
	for _, r := range n.nodes {
		o.Nodes[r.ID] = r.Box
	}
	c := New(o, dir, slog.New(slog.DiscardHandler), n.now)
	n.t.Cleanup(c.Close)
	return c
}

func inline(_ context.Context, f func()) error {
	f()
	return nil
}

// run has the nodes report every second. Boxes use the first controller's map.
func (n *campus) run(seconds int, controllers ...*Controller) (changes int) {
	for range seconds {
		n.now = n.now.Add(time.Second)
		for i, c := range controllers {
			for name, r := range n.nodes {
				for p := range r.Ports {
					far := n.nodes[r.Ports[p].Peer.Node]
					if far != nil {
						r.Ports[p].Peer.Key = far.Key
					}
				}
				sent := *r
				if !n.silent[name] {
					sent.Ports = slices.Clone(r.Ports)
					c.Report(r.ID, sent, n.now)
				}
			}
			if c.Update(n.now) {
				changes++
			}
			for _, r := range n.nodes {
				if g, ok := c.Grants()[r.ID]; ok && g.Replaces == r.Key {
					r.Key = g.Key
				}
				if m, ok := c.Map(); ok && r.Box && i == 0 {
					r.Controller, r.Keys = m.Controller, keysOf(m)
					r.Moves = slices.DeleteFunc(slices.Clone(m.Moves), func(m topology.Move) bool { return m.From != r.Name })
				}
			}
		}
	}
	return changes
}

func keysOf(m topology.Map) map[string]uint32 {
	keys := map[string]uint32{}
	for _, n := range m.Nodes {
		if !n.Box {
			keys[n.Name] = n.Key
		}
	}
	return keys
}

func running(t *testing.T) (*campus, *Controller) {
	n := newCampus(t)
	c := n.start(1, t.TempDir())
	n.run(3, c)
	return n, c
}

func (n *campus) wantPath(c *Controller, want string) {
	n.t.Helper()
	nodes := strings.Fields(want)
	got, err := c.Paths(api.Pair{From: nodes[0], To: nodes[len(nodes)-1]})
	if err != nil || !slices.Equal(got.Paths[0].Nodes, nodes) {
		n.t.Fatalf("got %v, %v; want %s", got.Paths, err, want)
	}
}

func (n *campus) wantLink(c *Controller, a, b, state, reason string) {
	n.t.Helper()
	links := slices.DeleteFunc(c.Show(n.now).Links, func(l api.Link) bool { return l.A != a || l.B != b })
	if len(links) != 1 || links[0].State != state || !strings.Contains(links[0].Reason, reason) {
		n.t.Errorf("%s to %s: got %+v, want %s (%s)", a, b, links, state, reason)
	}
}

func sameMaps(a, b topology.Map) bool {
	a.Controller = b.Controller
	return reflect.DeepEqual(a, b)
}

func TestASecondOrRestartedControllerChangesNothing(t *testing.T) {
	n := newCampus(t)
	// This key is not the one that its name would give it.
	n.nodes["s8"].Key = 100003
	n.port("s7", "s8").Capacity, n.port("s7", "s8").Rate, n.nodes["s4"].Rates = 100, 90, map[string]float64{"s2": 90}
	first, second := n.start(1, t.TempDir()), n.start(2, t.TempDir())
	for len(first.current.Moves) == 0 {
		n.run(1, first, second)
		if n.now.Second() > 20 {
			t.Fatal("nothing moved")
		}
	}
	n.port("s7", "s8").Rate = 0
	n.run(2, first, second)
	n.wantPath(second, detour)
	changes := n.run(30, first, second)
	if changes > 0 || !sameMaps(first.current, second.current) || keysOf(first.current)["s8"] != 100003 {
		t.Fatalf("%d changes, to\n%+v and\n%+v", changes, first.current, second.current)
	}

	n.silent["s15"] = true
	again := n.start(1, t.TempDir())
	n.run(5, again)
	if again.settled {
		t.Error("it spoke before every node had time to report")
	}
	n.run(20, again)
	if !maps.Equal(keysOf(again.current), keysOf(first.current)) || !slices.Equal(again.current.Links, first.current.Links) {
		t.Errorf("got %+v, want %+v", again.current, first.current)
	}
	n.wantPath(again, detour)
	n.nodes["s4"].Rates = nil
	n.run(2, again, second)
	n.wantPath(again, usual)
	n.wantPath(second, usual)
}

func TestANewcomerWithAKeyInUseGetsAnother(t *testing.T) {
	n, c := running(t)
	before := keysOf(c.current)
	// s10 comes back with the key of s8, and comes first by name.
	n.nodes["s10"].Key = before["s8"]
	again := n.start(1, t.TempDir())
	n.run(1, again)
	keys := keysOf(again.current)
	if keys["s8"] != before["s8"] || keys["s10"] != 0 {
		t.Errorf("at first: %v", keys)
	}
	n.run(1, again)
	if !maps.Equal(keysOf(again.current), before) {
		t.Errorf("got %v, want %v", keysOf(again.current), before)
	}
}

func TestBadLinksAreShownAndNotUsed(t *testing.T) {
	for state, spoil := range map[string]func(n *campus){
		"down":     func(n *campus) { n.port("s8", "s7").State = lldp.Down },
		"flapping": func(n *campus) { n.port("s7", "s8").State = lldp.Flapping },
		"one_way": func(n *campus) {
			n.port("s8", "s7").State, *n.port("s7", "s8") = lldp.OneWay, message.Port{Name: "s8", State: lldp.Down}
		},
		"miswired":                 func(n *campus) { n.port("s7", "s8").Peer.ID = netip.MustParseAddr("10.9.9.9") },
		"miswired, by the far end": func(n *campus) { n.port("s8", "s7").Peer = n.port("s8", "s11").Peer },
		"from_later":               func(n *campus) { n.port("s8", "s7").State = "from_later" },
	} {
		n, c := running(t)
		spoil(n)
		n.run(1, c)
		n.wantPath(c, detour)
		n.wantLink(c, "s7", "s8", strings.Split(state, ",")[0], "")
		if len(c.Warnings()) != 1 {
			t.Errorf("%s: warnings %q", state, c.Warnings())
		}
	}
}

func TestANodeThatIsNoNeighborIsNotUsed(t *testing.T) {
	n := newCampus(t)
	c := n.start(1, t.TempDir())
	delete(c.options.Nodes, n.nodes["s8"].ID)
	n.nodes["s8"].Key = 101
	n.run(3, c)
	n.wantPath(c, detour)
	n.wantLink(c, "s7", "s8", "miswired", "not a neighbor")
}

func TestAFreshReportOutweighsAnOldOne(t *testing.T) {
	n, c := running(t)
	n.port("s8", "s7").State = lldp.Down
	n.run(1, c)
	n.silent["s8"], n.silent["s11"] = true, true
	n.run(5, c)
	n.wantPath(c, usual)
	n.port("s7", "s8").State = lldp.Down
	n.run(1, c)
	n.wantPath(c, detour)
}

func TestOfTwoWithOneNameTheFirstStays(t *testing.T) {
	n, c := running(t)
	before := c.current
	twin := netip.MustParseAddr("10.0.0.9")
	c.options.Nodes[twin] = false
	c.Report(twin, message.Report{Node: topology.Node{Name: "s7"}, ID: twin}, n.now)
	n.run(1, c)
	if !sameMaps(c.current, before) || !strings.Contains(fmt.Sprint(c.Warnings()), "both named s7") {
		t.Errorf("got %+v, %q", c.current, c.Warnings())
	}
}

// steer takes "drain s7 s8" or "pin SOURCE DESTINATION s6 s13".
func (n *campus) steer(c *Controller, line string, in, lasting time.Duration) (api.SteerResult, error) {
	words := strings.Fields(line)
	req := api.SteerRequest{Action: words[0], Nodes: words[1:], At: n.now.Add(in), For: lasting}
	if strings.HasSuffix(req.Action, "pin") {
		req.Source, req.Destination, req.Nodes = netip.MustParsePrefix(words[1]), netip.MustParsePrefix(words[2]), words[3:]
	}
	defer c.Update(n.now)
	return c.Steer(n.t.Context(), inline, req, n.now)
}

func (n *campus) must(c *Controller, line string, in, lasting time.Duration) api.SteerResult {
	n.t.Helper()
	result, err := n.steer(c, line, in, lasting)
	if err != nil {
		n.t.Fatalf("%s: %v", line, err)
	}
	return result
}

func TestDrainsStartAndEndOnTimeAndOutlastARestart(t *testing.T) {
	n, dir := newCampus(t), t.TempDir()
	c := n.start(1, dir)
	n.run(3, c)
	r := n.must(c, "drain s8 s7", 10*time.Second, 10*time.Second)
	if r.Rule.State != "scheduled" || len(r.Changes) != 8 {
		t.Errorf("got %+v", r)
	}
	n.wantPath(c, usual)
	c = n.start(1, dir)
	n.run(10, c)
	n.wantPath(c, detour)
	n.wantLink(c, "s7", "s8", "drained", "")
	n.run(10, c)
	n.wantPath(c, usual)

	n.must(c, "drain s15", 0, 0)
	n.wantPath(c, detour)
	n.must(c, "undrain s15", 0, 0)
	n.wantPath(c, usual)
	if _, err := c.Steer(n.t.Context(), inline, api.SteerRequest{Action: "drain", Nodes: []string{"s15"}, DryRun: true}, n.now); err != nil || len(c.rules.Rules())+len(n.start(1, dir).rules.Rules()) > 0 {
		t.Errorf("a dry run left %v, %v", c.rules.Rules(), err)
	}
}

func TestWhatIsRefused(t *testing.T) {
	n, c := running(t)
	n.must(c, "drain s18 s17", 0, 0)
	n.must(c, "drain s10", 0, 0)
	n.must(c, "drain s11 s18", time.Hour, 0)
	for line, want := range map[string]string{
		"drain s6":        "would cut the fabric: s1 would have no path to s4",
		"drain s4 s6":     "would cut the fabric",
		"drain s18 s19":   "once the drain of the link between s11 and s18 starts",
		"drain s4":        "s4 is a box",
		"drain s7 s19":    "not adjacent",
		"drain s7 s7":     "named twice",
		"drain s99":       `no node "s99"`,
		"drain":           "a drain names",
		"undrain s7 s8":   "the link between s7 and s8 has no drain",
		"spoil s7":        "neither a drain nor a pin",
		"unpin ::/0 ::/0": "has no pin",

		"pin 10.4.0.1/32 10.3.0.1/32 s6 s19":        "s6 and s19 are not adjacent",
		"pin 10.4.0.1/32 10.3.0.1/32 s13 s19":       "10.4.0.1/32 is behind s4, which is not adjacent to s13",
		"pin 10.4.0.1/32 10.3.0.1/32 s6 s13 s6 s19": "s6 is named twice",
		"pin 10.4.0.1/32 10.4.0.2/32 s6":            "both behind s4",
		"pin 10.4.0.1/32 8.0.0.0/8 s6 s13":          "no box is adjacent to s13",
		"pin 10.4.0.1/32 2001:db8::/32 s6 s13 s19":  "different families",
		"pin 10.4.0.1/32 10.3.0.1/32 s6 s5 s1 s19":  "s1 is a box",
		"pin 10.4.0.1/32 10.3.0.1/32 s1 s5 s11 s19": "behind s4",
	} {
		if _, err := n.steer(c, line, 0, 0); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
	n.must(c, "drain s18 s19", 0, time.Minute)

	c.options.Slices, c.stale = map[string][]string{"blue": strings.Fields("s4 s6 s7 s9 s13 s19 s3")}, true
	c.Update(n.now)
	for line, want := range map[string]string{"drain s13": "s3 would have no path to s4", "pin 10.4.0.1/32 10.3.0.1/32 s6 s14 s19": "no slice holds"} {
		if _, err := n.steer(c, line, 0, 0); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
}

func TestAPinIsSuspendedWhileItsPathIsBroken(t *testing.T) {
	n, c := running(t)
	r := n.must(c, "pin 10.4.0.1/32 10.3.0.0/24 s6 s13 s19", 0, 0)
	if strings.Join(r.Changes[0].After[0], " ") != "s4 s6 s13 s19 s3" {
		t.Errorf("got %+v", r)
	}
	n.port("s6", "s13").State = lldp.Down
	n.run(1, c)
	if c.Show(n.now).Rules[0].State != "suspended" {
		t.Errorf("got %+v", c.Show(n.now).Rules)
	}
}

// Every later release must open this file.
func TestFormatVersion1Opens(t *testing.T) {
	n := newCampus(t)
	c := n.start(1, "testdata/v1")
	n.run(3, c)
	n.wantPath(c, detour)
	if paths, err := c.Paths(api.Pair{From: "s4", To: "s3"}); err != nil || len(paths.Pins) != 1 {
		t.Errorf("got %+v, %v", paths, err)
	}
}

func TestADamagedFileIsReportedAndTheFabricRuns(t *testing.T) {
	n, dir := newCampus(t), t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, rulesFormat.Name), []byte(`{"version": 1, "rules": [{"kind": "drain"}]}`), 0o600); err != nil {
		t.Fatal(err)
	}
	c := n.start(1, dir)
	n.run(3, c)
	n.wantPath(c, usual)
	if !strings.Contains(fmt.Sprint(c.Warnings()), "rule 1: a drain names") {
		t.Errorf("got %q", c.Warnings())
	}
}

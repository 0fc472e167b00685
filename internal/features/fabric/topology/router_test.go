package topology_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
	"github.com/asnfwd/asnfwd/internal/features/fabric/plan"
	"github.com/asnfwd/asnfwd/internal/features/fabric/topology"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

func campus(t *testing.T) topology.Map {
	m, err := plan.Read(need.Shared(t, "data/campus.links"))
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func names(paths []topology.Path) string {
	var all []string
	for _, p := range paths {
		all = append(all, strings.Join(p.Nodes, " "))
	}
	return strings.Join(all, "; ")
}

func drain(nodes ...string) []topology.Rule {
	return []topology.Rule{{Kind: topology.Drain, Nodes: nodes}}
}

func TestPathsOfTheCampus(t *testing.T) {
	const usual, detour = "s4 s6 s7 s8 s11 s15 s17 s18 s2", "s4 s6 s7 s9 s13 s16 s17 s18 s2"
	sliced := map[string][]string{"red": strings.Fields("s1 s5 s7 s8 s11 s18 s2"), "blue": strings.Fields("s4 s6 s7 s9 s13 s19 s3")}
	for _, c := range []struct {
		from, to string
		with     topology.Map
		want     string
	}{
		{"s3", "s1", topology.Map{}, "s3 s19 s17 s15 s11 s8 s7 s5 s1"},
		{"s3", "s2", topology.Map{}, "s3 s19 s17 s18 s2"},
		{"s3", "s4", topology.Map{}, "s3 s19 s17 s15 s11 s8 s7 s6 s4"},
		{"s4", "s2", topology.Map{Paths: 2}, usual + "; " + detour},
		{"s4", "s2", topology.Map{Rules: drain("s7", "s8")}, detour},
		{"s4", "s2", topology.Map{Rules: drain("s15")}, detour},
		{"s4", "s2", topology.Map{Rules: drain("s6")}, usual}, // better than none
		{"s4", "s2", topology.Map{Moves: []topology.Move{{From: "s4", To: "s2", Avoid: []topology.End{{Node: "s7", Port: 3}}}}}, detour},
		{"s4", "s2", topology.Map{Moves: []topology.Move{{From: "s2", To: "s4", Avoid: []topology.End{{Node: "s7", Port: 3}}}}}, usual},
		{"s1", "s2", topology.Map{Slices: sliced}, "s1 s5 s7 s8 s11 s18 s2"},
		{"s4", "s3", topology.Map{Slices: sliced}, "s4 s6 s7 s9 s13 s19 s3"},
		{"s4", "s2", topology.Map{Slices: sliced}, ""},
		{"s4", "s2", topology.Map{Slices: map[string][]string{"red": sliced["red"]}}, ""},
		{"s3", "s4", topology.Map{Slices: map[string][]string{"red": sliced["red"]}}, "s3 s19 s17 s15 s11 s8 s7 s6 s4"},
	} {
		m := campus(t)
		m.Paths, m.Rules, m.Moves, m.Slices = c.with.Paths, c.with.Rules, c.with.Moves, c.with.Slices
		got := names(topology.NewRouter(m).Between(c.from, c.to))
		if got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func TestPinsAreSortedAndGiveWayToDrains(t *testing.T) {
	m := campus(t)
	pin := func(to, via string) topology.Rule {
		return topology.Rule{Kind: topology.Pin, Source: netip.MustParsePrefix("10.4.0.0/24"), Destination: netip.MustParsePrefix(to), Nodes: strings.Fields(via)}
	}
	m.Rules = []topology.Rule{pin("10.3.0.0/24", "s4 s6 s14 s19 s3"), pin("10.3.0.1/32", "s4 s6 s13 s19 s3"), pin("10.3.0.2/32", "s4 s6 s19 s3")}
	for _, want := range []string{"s4 s6 s13 s19 s3; s4 s6 s14 s19 s3", "s4 s6 s14 s19 s3"} {
		var paths []topology.Path
		for _, p := range topology.NewRouter(m).Table("s4")["s3"].Pins {
			paths = append(paths, p.Path)
		}
		if names(paths) != want {
			t.Errorf("got %q, want %q", names(paths), want)
		}
		m.Rules = append(m.Rules, drain("s13")...)
	}
}

func randomMap(random *rand.Rand) (m topology.Map) {
	relays, ports := 1+random.IntN(30), map[string]int{}
	join := func(a, b string) {
		ports[a]++
		ports[b]++
		m.Links = append(m.Links, topology.Link{A: topology.End{Node: a, Port: ports[a]}, B: topology.End{Node: b, Port: ports[b]}, Cost: 1 + random.IntN(4)})
	}
	relay := func(i int) string { return fmt.Sprint("r", i) }
	for i := 1; i < relays; i++ {
		join(relay(i), relay(max(0, i-1-random.IntN(5))))
		if random.IntN(3) == 0 {
			join(relay(i), relay(max(0, i-1-random.IntN(5))))
		}
	}
	for i := range 4 {
		m.Nodes = append(m.Nodes, topology.Node{Name: fmt.Sprint("b", i), Box: true})
		for range 1 + random.IntN(2) {
			join(fmt.Sprint("b", i), relay(random.IntN(relays)))
		}
	}
	var claims []label.Claim
	for i := range relays {
		claims = append(claims, label.Claim{Name: relay(i), Ports: ports[relay(i)]})
	}
	for name, key := range label.Assign(claims) {
		m.Nodes = append(m.Nodes, topology.Node{Name: name, Key: key})
	}
	m.Paths = 1 + random.IntN(3)
	return m
}

// carry sends a frame out of a port, lets each relay do its work, and returns
// the box where the frame ends, and what is left of it.
func carry(m topology.Map, from topology.End, frame []byte) (string, []byte) {
	for {
		i := slices.IndexFunc(m.Links, func(l topology.Link) bool { return l.A == from || l.B == from })
		if i < 0 {
			return fmt.Sprint("nowhere, after ", from), nil
		}
		_, far := m.Links[i].From(from.Node)
		node, _ := m.Node(far.Node)
		if node.Box {
			if frame[12] == label.TypeKey>>8 {
				frame, _ = label.Pop(frame)
			}
			return node.Name, frame[12:]
		}
		from.Node = node.Name
		frame, from.Port, _ = label.Relay(frame, node.Key)
	}
}

func TestRandomFabricsTakeBothFormatsToTheRightBox(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	carried := map[[2]label.Format]int{}
	for range 150 {
		m := randomMap(random)
		for to, route := range topology.NewRouter(m).Table("b0") {
			for _, p := range slices.Concat(route.Paths, route.Detours) {
				for _, asked := range []label.Format{label.Key, label.Stack} {
					buf := append(make([]byte, 80), "packet"...)
					at, rest := carry(m, p.Entries()[0], p.Format(asked).Header(p.Hops, p.Label).Push(buf, 80, 0x86dd))
					if at != to || !bytes.Equal(rest, []byte("\x86\xddpacket")) {
						t.Fatalf("%v as %s ended at %s as %x; links %v", p.Nodes, asked, at, rest, m.Links)
					}
					carried[[2]label.Format{asked, p.Format(asked)}]++
				}
			}
		}
	}
	if len(carried) != 3 {
		t.Errorf("want keys, stacks, and keys that became stacks; got %v", carried)
	}
}

func TestEverySingleFailureThatHasAWayAroundIsCoveredBeforehand(t *testing.T) {
	random := rand.New(rand.NewPCG(7, 8))
	for range 25 {
		m := randomMap(random)
		table := topology.NewRouter(m).Table("b0")
		var failures []func(topology.Link) bool
		for _, l := range m.Links {
			failures = append(failures, func(other topology.Link) bool { return other == l })
		}
		for _, n := range m.Nodes[4:] {
			failures = append(failures, drain(n.Name)[0].Drains)
		}
		for _, failed := range failures {
			after := m
			after.Links = slices.DeleteFunc(slices.Clone(m.Links), failed)
			left, _ := table.Surviving(after.Links)
			router := topology.NewRouter(after)
			for to, route := range left {
				want := router.Between("b0", to)
				if (len(want) == 0) != (len(route.Paths) == 0) || len(want) > 0 && (route.Paths[0].Cost != want[0].Cost || slices.ContainsFunc(route.Paths[0].Links, failed)) {
					t.Fatalf("to %s: got %q, want %q; links %v", to, names(route.Paths), names(want), after.Links)
				}
			}
		}
	}
}

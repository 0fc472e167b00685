package rib

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

var somePrefix = netip.MustParsePrefix("20.0.0.0/8")

func exit(n byte) netip.Addr { return netip.AddrFrom4([4]byte{192, 0, 2, n}) }

func source(n byte) *Source { return &Source{Addr: exit(n), RouterID: uint32(n)} }

// by returns the attributes of a path by an exit, after any changes.
func by(n byte, path []uint32, changes ...func(*wire.Attrs)) *wire.Attrs {
	a := &wire.Attrs{NextHop: exit(n), LocalPref: 100, Path: wire.ASPath(wire.AppendSegments(nil, wire.SegmentSequence, path))}
	for _, change := range changes {
		change(a)
	}
	return a
}

func med(n uint32) func(*wire.Attrs)       { return func(a *wire.Attrs) { a.MED, a.HasMED = n, true } }
func localPref(n uint32) func(*wire.Attrs) { return func(a *wire.Attrs) { a.LocalPref = n } }
func tagged(c uint32) func(*wire.Attrs) {
	return func(a *wire.Attrs) { a.Communities += wire.Words(c) }
}

func put(t *Table, from *Source, p netip.Prefix, a *wire.Attrs, class Class) {
	id := t.Intern(from, a, class)
	t.Apply(from, p, 0, id)
	t.Drop(id)
}

// describe gives each exit's last byte, and an = for each unit of its tie.
func describe(r fib.Route) string {
	var parts []string
	for word, is := range map[string]bool{"native": r.Native, "discard": r.Discard} {
		if is {
			parts = append(parts, word)
		}
	}
	for _, o := range r.Offers {
		parts = append(parts, fmt.Sprint(o.Exit.As4()[3], strings.Repeat("=", int(o.Tie))))
	}
	return strings.Join(parts, " ")
}

// follow finishes the table's work, and applies its changes to a map.
func follow(t *Table, routes map[netip.Prefix]string) {
	for t.Busy() {
		t.Work()
	}
	for at := range t.Changed() {
		r := t.Route(at)
		routes[r.Prefix] = describe(r)
		if routes[r.Prefix] == "" {
			delete(routes, r.Prefix)
		}
	}
}

func TestTheDecisionInAnyOrderOfArrival(t *testing.T) {
	type path struct {
		attrs *wire.Attrs
		class Class
	}
	short, long := []uint32{100, 7}, []uint32{300, 8, 7}
	for _, c := range []struct {
		name  string
		paths []path
		hops  map[byte]HopState
		want  string
	}{
		// Compared pair by pair, 1 beats 2, 2 beats 3, and 3 beats 1 on MED.
		{"MED in a circle", []path{{by(1, short, med(20)), 0}, {by(2, []uint32{200, 7}), 0}, {by(3, short, med(10)), 0}, {by(4, long), 0}, {by(5, long, localPref(101)), 0}}, nil, "5 2= 3= 1 4"},
		{"two tiers of ties", []path{{by(1, short), 0}, {by(2, short), 0}, {by(3, long), 0}, {by(4, long), 0}}, nil, "1= 2= 3== 4=="},
		{"one exit twice is no tie", []path{{by(1, short), 0}, {by(1, []uint32{200, 7}), 0}, {by(2, long), 0}}, nil, "1 2"},
		{"a backup customer", []path{{by(1, long), 0}, {by(2, short, localPref(80)), Own}}, nil, "1"},
		{"a customer that ties", []path{{by(1, short), 0}, {by(2, short), Own}}, nil, "native"},
		{"a next hop that does not resolve", []path{{by(1, short, med(1)), 0}, {by(2, short, med(2)), 0}, {by(3, []uint32{200, 7}), 0}}, map[byte]HopState{1: {Verdict: Unseen}}, "2= 3="},
		{"no other path", []path{{by(1, short), 0}}, map[byte]HopState{1: {Verdict: Unseen}}, ""},
		{"a customer's link that boxes do not see", []path{{by(1, short), Own}, {by(2, long), 0}}, map[byte]HopState{1: {Verdict: Unseen}}, "native"},
		{"one that the IGP lacks", []path{{by(1, short), Own}, {by(2, long), 0}}, map[byte]HopState{1: {Verdict: Unresolved}}, "2"},
		{"a discard has no backup", []path{{by(1, short), 0}, {by(2, long), 0}}, map[byte]HopState{1: {Verdict: Discarding}}, "discard"},
		{"and is none", []path{{by(1, long), 0}, {by(2, short), 0}}, map[byte]HopState{1: {Verdict: Discarding}}, "2"},
		{"a discard with an empty path", []path{{by(1, nil), Own}}, map[byte]HopState{1: {Verdict: Discarding}}, "discard"},
		{"BLACKHOLE toward nowhere", []path{{by(1, short, tagged(wire.Blackhole)), 0}}, map[byte]HopState{1: {Verdict: Unseen}}, "discard"},
		{"BLACKHOLE toward an exit", []path{{by(1, short, tagged(wire.Blackhole)), 0}}, nil, "1"},
		{"kept only for a discard", []path{{by(1, short), OnlyDiscard}}, nil, ""},
		{"a static route to an exit", []path{{by(1, nil), Own | MayLeave}, {by(1, long), 0}, {by(2, short), 0}}, nil, "1 2"},
		{"a static route to a router behind a box", []path{{by(1, nil), Own | MayLeave}}, map[byte]HopState{1: {Edge: true}}, "1"},
		{"a static route to the inside", []path{{by(1, nil), Own | MayLeave}, {by(2, short), 0}}, nil, "native"},
		{"long-lived stale", []path{{by(1, short, localPref(900), tagged(wire.LongLivedStale)), 0}, {by(2, long), 0}}, nil, "2 1"},
	} {
		random := rand.New(rand.NewPCG(1, 2))
		for range 20 {
			table, routes, states := New(fib.DefaultRange()), map[netip.Prefix]string{}, map[netip.Addr]HopState{}
			for n, s := range c.hops {
				states[exit(n)] = s
			}
			for _, i := range random.Perm(len(c.paths) + 1) {
				if i == len(c.paths) {
					table.SetHops(states)
				} else {
					put(table, source(byte(i+1)), somePrefix, c.paths[i].attrs, c.paths[i].class)
				}
				follow(table, routes)
			}
			got := routes[somePrefix]
			if got != c.want {
				t.Fatalf("%s: got %q, want %q", c.name, got, c.want)
			}
		}
	}
}

func TestAttributesComeBackAsTheyWent(t *testing.T) {
	a := wire.Attrs{
		Path: by(1, []uint32{1, 2}).Path, Communities: wire.Words(3), Large: wire.Words(4, 5, 6), Clusters: wire.Words(7), Other: strings.Repeat("x", 300),
		NextHop: netip.MustParseAddr("2001:db8::1"), LocalPref: 1 << 31, MED: 9, HasMED: true, Originator: 10, AggregatorAS: 11, Aggregator: 12, Origin: 2,
	}
	table := NewStore(wire.IPv6)
	got := table.Attrs(table.Intern(source(1), &a, Own|Tied(9)))
	if got != a {
		t.Errorf("got %+v, want %+v", got, a)
	}
}

// Whatever is done to a table, following its changes must give what asking about
// every prefix gives, and in the end nothing may be left.
func TestChangesTellEverythingAndNothingLeaks(t *testing.T) {
	random, table, routes := rand.New(rand.NewPCG(5, 6)), New(fib.DefaultRange()), map[netip.Prefix]string{}
	table.TrackOrigins(true)
	sources := []*Source{source(1), source(2), source(3)}
	for round := range 60 {
		for range 200 {
			i, p := random.IntN(3), netip.PrefixFrom(netip.AddrFrom4([4]byte{20, byte(random.IntN(18)), byte(random.IntN(256))}), 24)
			switch n := random.IntN(400); {
			case n == 0:
				table.Kill(sources[i], time.Time{})
				sources[i] = source(byte(i + 1))
			case n == 1:
				table.SetHops(map[netip.Addr]HopState{exit(byte(random.IntN(4))): {Verdict(random.IntN(4)), random.IntN(2) == 0}})
			case n == 2:
				barredAS := random.Uint32N(3)
				table.SetFilter(func(_ netip.Prefix, origin uint32) bool { return origin == barredAS })
			case n < 10:
				table.Work()
			case n < 100:
				table.Apply(sources[i], p, 0, 0)
			case n < 130:
				put(table, sources[i], p, by(byte(random.IntN(6)), nil), Own|MayLeave)
			default:
				put(table, sources[i], p, by(byte(random.IntN(4)), []uint32{random.Uint32N(3)}, med(random.Uint32N(2))), 0)
			}
		}
		for table.Busy() {
			follow(table, routes)
		}
		follow(table, routes)
		want := map[netip.Prefix]string{}
		for at, p := range table.Index().All() {
			text := describe(table.Route(at))
			if text != "" {
				want[p] = text
			}
		}
		if !maps.Equal(routes, want) {
			t.Fatalf("round %d: the changes give %d routes that differ from the table's %d", round, len(routes), len(want))
		}
	}
	for _, s := range sources {
		table.Kill(s, time.Time{})
	}
	follow(table, routes)
	left := []int{len(routes), table.index.Len(), table.attrs.Len(), table.pathNumbers.Len(), len(table.hops.byAddr), len(table.origins)}
	if slices.Max(left) > 0 {
		t.Errorf("routes, prefixes, attributes, paths, next hops and origins left: %v", left)
	}
}

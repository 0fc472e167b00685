package flat

import (
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/translate"
)

var (
	addr       = netip.MustParseAddr
	someExit   = addr("192.0.2.1")
	somePrefix = netip.MustParsePrefix("203.0.113.0/24")
)

func announce(p netip.Prefix, id fib.TargetID, exit netip.Addr) fib.Changes {
	return fib.Changes{
		Exits:    []fib.ExitChange{{Exit: exit, Locator: addr("11.128.2.1")}},
		Targets:  []fib.TargetChange{{ID: id, Target: fib.Target{Exit: exit, OriginLocator: addr("11.0.0.1")}}},
		Prefixes: []fib.PrefixChange{{Prefix: p, ID: id}},
	}
}

func TestTableFollowsTheModel(t *testing.T) {
	for name, c := range map[string]struct {
		table    *Table
		warnings int
	}{
		"heap":            {New(), 0},
		"shared":          {In(memory(100, 100, 8)), 0},
		"past its limits": {In(memory(2, 5, 8)), 2},
	} {
		t.Run(name, func(t *testing.T) {
			m := newModel(1)
			for range 150 {
				m.run(c.table, 10)
				m.check(t, c.table, m.probes)
			}
			if got := c.table.Warnings(); len(got) != c.warnings {
				t.Errorf("warnings: %q", got)
			}
		})
	}
}

func TestGroupsAreReused(t *testing.T) {
	table := In(memory(1, 8, 8))
	for i := range uint32(10) {
		p := netip.PrefixFrom(address(0x14000000+i<<8), 25)
		table.Apply(announce(p, 1, someExit))
		if got := table.Warnings(); len(got) != 0 {
			t.Fatalf("at %v: %q", p, got)
		}
		table.Apply(fib.Changes{Prefixes: []fib.PrefixChange{{Prefix: p, Removed: true}}})
	}
}

func TestExitsPastTheLimitGoPlain(t *testing.T) {
	table := In(memory(1, 8, 2))
	table.Apply(announce(netip.MustParsePrefix("0.0.0.0/0"), 1, someExit))
	table.Apply(announce(somePrefix, 2, someExit.Next()))
	if got := lookup(table, somePrefix.Addr()); got != (translate.Target{}) {
		t.Errorf("got %+v", got)
	}
	if got := table.Warnings(); len(got) != 1 || !strings.Contains(got[0], "1 of them go plain") {
		t.Errorf("warnings: %q", got)
	}
}

func TestPlaceMayComeBeforeOrAfterItsExit(t *testing.T) {
	table := New()
	for _, place := range []translate.Place{{Port: 3}, {Port: 4, Down: true}, {Here: true}, {}} {
		table.SetPlace(someExit, place)
		table.Apply(announce(somePrefix, 1, someExit))
		if got := table.Lookup(somePrefix.Addr()).Exit.Place; got != place {
			t.Errorf("got %+v, want %+v", got, place)
		}
	}
}

func TestTrafficAddsLanesAndNeverGoesBack(t *testing.T) {
	m := memory(1, 8, 8)
	table := In(m)
	want := func(id fib.TargetID, packets, bytes uint64) {
		t.Helper()
		if p, b := table.Traffic(id); p != packets || b != bytes {
			t.Fatalf("%d packets of %d bytes, want %d of %d", p, b, packets, bytes)
		}
	}
	table.Apply(announce(somePrefix, 7, someExit))
	index := table.Lookup(somePrefix.Addr()).ID
	table.Count(index, 100)
	table.lanes[LaneTargets+index].packets.Add(2)
	table.lanes[LaneTargets+index].bytes.Add(50)
	want(7, 3, 150)
	table.Apply(fib.Changes{Prefixes: []fib.PrefixChange{{Prefix: somePrefix, Removed: true}}, Freed: []fib.TargetID{7}})
	table.Apply(announce(somePrefix, 7, someExit))
	want(7, 3, 150)

	// The next process starts from zero.
	table = Adopt(m)
	table.Apply(announce(somePrefix, 2, someExit))
	want(2, 0, 0)
	table.Synced()
	table.Count(index, 60)
	want(2, 1, 60)
}

// during calls read over and over while write runs.
func during(write, read func()) {
	var done atomic.Bool
	var reader sync.WaitGroup
	started := make(chan struct{})
	reader.Go(func() {
		close(started)
		for !done.Load() {
			read()
		}
	})
	<-started
	write()
	done.Store(true)
	reader.Wait()
}

func TestReadersNeverSeeAnotherPrefixsTarget(t *testing.T) {
	table := New()
	prefixes := []netip.Prefix{netip.MustParsePrefix("20.0.0.0/25"), netip.MustParsePrefix("20.0.1.0/25")}
	during(func() {
		// The two take turns with one ID, one group and one exit entry.
		for i := range 20_000 {
			p := prefixes[i%2]
			table.Apply(announce(p, 1, p.Addr()))
			table.Apply(fib.Changes{
				Prefixes: []fib.PrefixChange{{Prefix: p, Removed: true}},
				Freed:    []fib.TargetID{1}, GoneExits: []netip.Addr{p.Addr()},
			})
		}
	}, func() {
		if got := table.Lookup(prefixes[0].Addr()); got.ID != 0 && got.Exit.Address != prefixes[0].Addr() {
			t.Errorf("got %+v", got)
		}
	})
}

func TestTakeoverWritesOnlyDifferences(t *testing.T) {
	shared, m := memory(100, 100, 8), newModel(2)
	m.run(In(shared), 300)
	for _, c := range []struct {
		more    fib.Changes
		written int
	}{{fib.Changes{}, 0}, {announce(somePrefix, 1, addr("192.0.2.99")), 1}} {
		table := Adopt(shared)
		table.Apply(m.snapshot())
		table.Apply(c.more)
		if got := table.Synced(); got != c.written {
			t.Errorf("wrote %d slots, want %d", got, c.written)
		}
		m.check(t, table, m.probes)
	}
}

func TestTakeoverForgetsWhereExitsWere(t *testing.T) {
	shared := memory(1, 8, 8)
	table := In(shared)
	table.SetPlace(someExit, translate.Place{Port: 3})
	table.Apply(announce(somePrefix, 1, someExit))

	table = Adopt(shared)
	table.Apply(announce(somePrefix, 1, someExit))
	before := table.Lookup(somePrefix.Addr()).Exit.Port
	table.Synced()
	if after := table.Lookup(somePrefix.Addr()).Exit.Port; before != 3 || after != 0 {
		t.Errorf("the exit was behind port %d, then %d", before, after)
	}
}

func TestTakeoverNeverForwardsWrongly(t *testing.T) {
	shared, old := memory(100, 100, 8), newModel(10)
	old.run(In(shared), 200)
	for seed := range uint64(4) {
		table, next := Adopt(shared), newModel(11+seed)
		next.probes = old.probes
		next.run(table, 30+100*int(seed))
		old.check(t, table, next.probes)

		// An exit's locator changes in a step of its own.
		same := func(a, b translate.Target) bool {
			a.Exit.Locator, a.Backup.Locator = b.Exit.Locator, b.Backup.Locator
			return a == b
		}
		during(func() { table.Synced() }, func() {
			for _, a := range next.probes {
				if got := lookup(table, a); !same(got, old.lookup(a)) && !same(got, next.lookup(a)) {
					t.Errorf("%v had neither its old target nor its new one, but %+v", a, got)
				}
			}
		})
		next.check(t, table, next.probes)
		if got := table.Exits(); len(got) != len(next.exits) {
			t.Errorf("exits: %v, want those of %v", got, next.exits)
		}
		next.run(table, 100)
		next.check(t, table, next.probes)
		if got := table.Warnings(); len(got) != 0 {
			t.Errorf("the takeovers leak: %q", got)
		}
		old = next
	}
}

func TestTakeoverOfATableThatWasPastItsLimits(t *testing.T) {
	shared, m := memory(2, 5, 8), newModel(3)
	m.run(In(shared), 200)
	table := Adopt(shared)
	for _, a := range m.probes {
		if got := lookup(table, a); got != m.lookup(a) && got != (translate.Target{}) {
			t.Fatalf("%v has another prefix's target: %+v", a, got)
		}
	}
	table.Apply(m.snapshot())
	table.Synced()
	m.check(t, table, m.probes)
}

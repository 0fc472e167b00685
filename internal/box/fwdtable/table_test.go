package fwdtable

import (
	"bytes"
	"maps"
	"net/netip"
	"slices"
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

func ample(range6 netip.Prefix) Memory {
	m := memory(100, 100, 8)
	m.Range6 = range6
	return m
}

func scant(range6 netip.Prefix) Memory {
	m := memory(0, 5, 8)
	m.Range6 = range6
	return m
}

func TestTableFollowsTheModel(t *testing.T) {
	bothFamilies(t, func(t *testing.T, range6 netip.Prefix) {
		for name, c := range map[string]struct {
			table    *Table
			warnings int
		}{
			"heap":            {New6(range6), 0},
			"shared":          {In(ample(range6)), 0},
			"past its limits": {In(scant(range6)), 2},
		} {
			t.Run(name, func(t *testing.T) {
				m := newModel(1, range6)
				for range 40 {
					m.run(c.table, 10)
					m.check(t, c.table, m.probes)
				}
				got := c.table.Warnings()
				if len(got) != c.warnings {
					t.Errorf("warnings: %q", got)
				}
			})
		}
	})
}

func TestChunksAreReused(t *testing.T) {
	table := In(memory(1, 8, 8))
	for i := range uint32(200) {
		p := netip.PrefixFrom(address(0x14000000+i<<8), 25)
		table.Apply(announce(p, 1, someExit))
		got := table.Warnings()
		if len(got) != 0 {
			t.Fatalf("at %v: %q", p, got)
		}
		table.Apply(fib.Changes{Prefixes: []fib.PrefixChange{{Prefix: p, Removed: true}}})
	}
}

func TestExitsPastTheLimitGoPlain(t *testing.T) {
	table := In(memory(1, 8, 2))
	table.Apply(announce(netip.MustParsePrefix("0.0.0.0/0"), 1, someExit))
	table.Apply(announce(somePrefix, 2, someExit.Next()))
	found := lookup(table, somePrefix.Addr())
	if found != (translate.Target{}) {
		t.Errorf("got %+v", found)
	}
	got := table.Warnings()
	if len(got) != 1 || !strings.Contains(got[0], "1 of them go plain") {
		t.Errorf("warnings: %q", got)
	}
}

func TestPlaceMayComeBeforeOrAfterItsExit(t *testing.T) {
	table := New()
	for _, place := range []translate.Place{{Port: 3}, {Port: 4, Down: true}, {Here: true}, {}} {
		table.SetPlace(someExit, place)
		table.Apply(announce(somePrefix, 1, someExit))
		got := table.Lookup(somePrefix.Addr()).Exit.Place
		if got != place {
			t.Errorf("got %+v, want %+v", got, place)
		}
	}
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
		for i := range 10_000 {
			p := prefixes[i%2]
			table.Apply(announce(p, 1, p.Addr()))
			table.Apply(fib.Changes{
				Prefixes: []fib.PrefixChange{{Prefix: p, Removed: true}},
				Freed:    []fib.TargetID{1}, GoneExits: []netip.Addr{p.Addr()},
			})
		}
	}, func() {
		got := table.Lookup(prefixes[0].Addr())
		if got.ID != 0 && got.Exit.Address != prefixes[0].Addr() {
			t.Errorf("got %+v", got)
		}
	})
}

// A reader must find one of the answers that the model gave while it looked.
func TestReadersFollowTheModelThroughChanges(t *testing.T) {
	bothFamilies(t, func(t *testing.T, range6 netip.Prefix) {
		const steps, probes, rounds = 300, 64, 4
		m := newModel(4, range6)
		for len(m.probes) < probes {
			m.randomPrefix()
		}
		watched := m.probes[:probes]
		// An exit's locator changes in a step of its own.
		answer := func(t translate.Target) translate.Target {
			t.Exit.Locator, t.Backup.Locator = netip.Addr{}, netip.Addr{}
			return t
		}
		var changes []fib.Changes
		answers := make([][probes]translate.Target, 1)
		for len(changes) < steps || len(m.prefixes) > 0 {
			// The table ends empty, so the same steps can be taken again.
			p := m.randomPrefix()
			if len(changes) >= steps {
				p = slices.MinFunc(slices.Collect(maps.Keys(m.prefixes)), netip.Prefix.Compare)
			}
			changes, answers = append(changes, m.change(p)), append(answers, [probes]translate.Target{})
			for i, a := range watched {
				answers[len(changes)][i] = answer(m.lookup(a))
			}
		}
		table := In(ample(range6))
		var applied atomic.Int64
		during(func() {
			for i := range rounds * len(changes) {
				table.Apply(changes[i%len(changes)])
				applied.Add(1)
			}
		}, func() {
			for i, a := range watched {
				step := applied.Load()
				got := answer(lookup(table, a))
				for last := applied.Load() + 1; got != answers[int(step)%len(changes)][i]; step++ {
					if step == last {
						t.Errorf("%v had a target that the model never gave it: %+v", a, got)
						return
					}
				}
			}
		})
		if slices.ContainsFunc(table.trie.arena.rowUse[directoryRows:], func(r rowUse) bool { return r.used != 0 }) {
			t.Error("the empty table holds chunks")
		}
	})
}

func TestFailoverTouchesNoPrefix(t *testing.T) {
	shared, m := ample(netip.Prefix{}), newModel(5, netip.Prefix{})
	table := In(shared)
	m.run(table, 300)
	before := slices.Clone(shared.Trie)
	for id, target := range m.targets {
		target.Exit, target.Backup = target.Backup, target.Exit
		m.targets[id] = target
		table.Apply(fib.Changes{Targets: []fib.TargetChange{{ID: id, Target: target}}})
	}
	m.check(t, table, m.probes)
	if !bytes.Equal(before, shared.Trie) {
		t.Error("the trie was written")
	}
}

func TestTakeoverWritesOnlyDifferences(t *testing.T) {
	bothFamilies(t, func(t *testing.T, range6 netip.Prefix) {
		shared, m := ample(range6), newModel(2, range6)
		m.run(In(shared), 300)
		more := announce(somePrefix, 1, addr("192.0.2.99"))
		if m.ipv6 {
			more = announce(netip.MustParsePrefix("3f00::/24"), 1, addr("2001:db8::99"))
		}
		for _, c := range []struct {
			more    fib.Changes
			written int
		}{{fib.Changes{}, 0}, {more, 1}} {
			table := Adopt(shared)
			table.Apply(m.snapshot())
			table.Apply(c.more)
			got := table.Synced()
			if got != c.written {
				t.Errorf("wrote %d slots, want %d", got, c.written)
			}
			m.check(t, table, m.probes)
		}
	})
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
	after := table.Lookup(somePrefix.Addr()).Exit.Port
	if before != 3 || after != 0 {
		t.Errorf("the exit was behind port %d, then %d", before, after)
	}
}

func TestTakeoverNeverForwardsWrongly(t *testing.T) {
	bothFamilies(t, func(t *testing.T, range6 netip.Prefix) {
		shared, old := ample(range6), newModel(10, range6)
		old.run(In(shared), 200)
		for seed := range uint64(3) {
			table, next := Adopt(shared), newModel(11+seed, range6)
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
					got := lookup(table, a)
					if !same(got, old.lookup(a)) && !same(got, next.lookup(a)) {
						t.Errorf("%v had neither its old target nor its new one, but %+v", a, got)
					}
				}
			})
			next.check(t, table, next.probes)
			exits := table.Exits()
			if len(exits) != len(next.exits) {
				t.Errorf("exits: %v, want those of %v", exits, next.exits)
			}
			next.run(table, 100)
			next.check(t, table, next.probes)
			got := table.Warnings()
			if len(got) != 0 {
				t.Errorf("the takeovers leak: %q", got)
			}
			old = next
		}
	})
}

func TestTakeoverOfATableThatWasPastItsLimits(t *testing.T) {
	bothFamilies(t, func(t *testing.T, range6 netip.Prefix) {
		shared, m := scant(range6), newModel(3, range6)
		shared.Trie = memory(1, 1, 1).Trie
		m.run(In(shared), 200)
		table := Adopt(shared)
		for _, a := range m.probes {
			// An address whose slot was lost falls to the default route.
			got := lookup(table, a)
			if got != m.lookup(a) && got != lookup(table, m.address(m.rangeHigh, 1)) {
				t.Fatalf("%v has another prefix's target: %+v", a, got)
			}
		}
		table.Apply(m.snapshot())
		table.Synced()
		m.check(t, table, m.probes)
	})
}

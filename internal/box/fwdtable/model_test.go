package fwdtable

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"unsafe"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/translate"
)

// model is the slow and obvious table. It also plays fib, making the changes.
type model struct {
	family
	random   *rand.Rand
	prefixes map[netip.Prefix]fib.TargetID
	targets  map[fib.TargetID]fib.Target
	exits    map[netip.Addr]netip.Addr
	// probes has the edges of every prefix there has been, and their neighbors.
	probes []netip.Addr
}

// bothFamilies runs a test with the Range6 of an IPv4 table and of an IPv6 one.
func bothFamilies(t *testing.T, test func(*testing.T, netip.Prefix)) {
	t.Run("IPv4", func(t *testing.T) { test(t, netip.Prefix{}) })
	t.Run("IPv6", func(t *testing.T) { test(t, fib.DefaultRange6().Prefix()) })
}

func newModel(seed uint64, range6 netip.Prefix) *model {
	return &model{
		family:   familyOf(range6),
		random:   rand.New(rand.NewPCG(seed, 0)),
		prefixes: map[netip.Prefix]fib.TargetID{},
		targets:  map[fib.TargetID]fib.Target{},
		exits:    map[netip.Addr]netip.Addr{},
	}
}

func (m *model) longest(a netip.Addr, bits int) (fib.TargetID, int) {
	for ; bits >= 0; bits-- {
		if id, ok := m.prefixes[netip.PrefixFrom(a, bits).Masked()]; ok {
			return id, bits
		}
	}
	return 0, 0
}

func (m *model) lookup(a netip.Addr) translate.Target {
	id, _ := m.longest(a, a.BitLen())
	t := m.targets[id]
	return translate.Target{
		Native: t.Native, Discard: t.Discard, OriginLocator: t.OriginLocator,
		Exit:   translate.Exit{Address: t.Exit, Locator: m.exits[t.Exit]},
		Backup: translate.Exit{Address: t.Backup, Locator: m.exits[t.Backup]},
	}
}

func (m *model) randomExit(c *fib.Changes) netip.Addr {
	exit := m.address(m.rangeHigh<<4, 0xc0000201+m.random.Uint64N(6))
	m.exits[exit] = m.locator(m.random.Uint64N(3) * (0x0b800000 + number(exit)&0xff))
	c.Exits = append(c.Exits, fib.ExitChange{Exit: exit, Locator: m.exits[exit]})
	return exit
}

// randomPrefix varies few bits, so that prefixes nest.
func (m *model) randomPrefix() netip.Prefix {
	a, bits := address(0x14000000|m.random.Uint32()&0x000393c1), []int{0, 13, 15, 16, 17, 19, 20, 22, 23, 24, 24, 25, 25, 26, 31, 32}
	if m.ipv6 {
		a, bits = m.address(0x2000<<48|m.random.Uint64()&0x0001_0101_0081_0000, m.random.Uint64N(2)), []int{0, 15, 16, 24, 29, 32, 32, 33, 44, 48, 48, 64, 127, 128}
	}
	p := netip.PrefixFrom(a, bits[m.random.IntN(len(bits))]).Masked()
	end := p.Addr().AsSlice()
	for i := p.Bits(); i < a.BitLen(); i++ {
		end[i/8] |= 0x80 >> (i % 8)
	}
	last, _ := netip.AddrFromSlice(end)
	for _, a := range []netip.Addr{p.Addr().Prev(), p.Addr(), last, last.Next()} {
		if a.IsValid() && !slices.Contains(m.probes, a) {
			m.probes = append(m.probes, a)
		}
	}
	return p
}

// change announces or withdraws a prefix.
func (m *model) change(p netip.Prefix) (c fib.Changes) {
	if _, present := m.prefixes[p]; present && m.random.IntN(4) != 0 {
		delete(m.prefixes, p)
		id, bits := m.longest(p.Addr(), p.Bits())
		c.Prefixes = []fib.PrefixChange{{Prefix: p, ID: id, Removed: true, CoverBits: uint8(bits)}}
	} else {
		id := fib.TargetID(1 + m.random.IntN(40))
		if _, present := m.targets[id]; !present || m.random.IntN(4) == 0 {
			t := []fib.Target{{Native: true}, {Discard: true}}[m.random.IntN(2)]
			if m.random.IntN(8) != 0 {
				t = fib.Target{Exit: m.randomExit(&c), Backup: m.randomExit(&c), OriginLocator: m.locator(0x0b000001 + m.random.Uint64N(9))}
			}
			m.targets[id] = t
			c.Targets = []fib.TargetChange{{ID: id, Target: t}}
		}
		m.prefixes[p] = id
		c.Prefixes = []fib.PrefixChange{{Prefix: p, ID: id}}
	}
	usedIDs, usedExits := slices.Collect(maps.Values(m.prefixes)), map[netip.Addr]bool{}
	for _, id := range slices.Sorted(maps.Keys(m.targets)) {
		t := m.targets[id]
		if slices.Contains(usedIDs, id) {
			usedExits[t.Exit], usedExits[t.Backup] = true, true
		} else {
			delete(m.targets, id)
			c.Freed = append(c.Freed, id)
		}
	}
	for _, exit := range slices.SortedFunc(maps.Keys(m.exits), netip.Addr.Compare) {
		if !usedExits[exit] {
			delete(m.exits, exit)
			c.GoneExits = append(c.GoneExits, exit)
		}
	}
	return c
}

func (m *model) run(table *Table, steps int) {
	for range steps {
		table.Apply(m.change(m.randomPrefix()))
	}
}

// snapshot returns the whole model as a new process would learn it, under
// other IDs.
func (m *model) snapshot() (c fib.Changes) {
	for exit, locator := range m.exits {
		c.Exits = append(c.Exits, fib.ExitChange{Exit: exit, Locator: locator})
	}
	for id, t := range m.targets {
		c.Targets = append(c.Targets, fib.TargetChange{ID: 100 - id, Target: t})
	}
	for p, id := range m.prefixes {
		c.Prefixes = append(c.Prefixes, fib.PrefixChange{Prefix: p, ID: 100 - id})
	}
	return c
}

func lookup(table *Table, a netip.Addr) translate.Target {
	found := table.Lookup(a)
	found.ID = 0
	return found
}

func (m *model) check(t *testing.T, table *Table, probes []netip.Addr) {
	t.Helper()
	for _, a := range probes {
		got, want := lookup(table, a), m.lookup(a)
		if got != want {
			t.Fatalf("%v:\n got %+v\nwant %+v", a, got, want)
		}
	}
}

// memory stands in for the BPF maps, with two CPUs.
func memory(rows, targets, exits int) Memory {
	aligned := func(n int) []byte { return unsafe.Slice((*byte)(unsafe.Pointer(&make([]uint64, n/8)[0])), n) }
	return Memory{
		Trie: aligned((directoryRows + rows) * rowWords * 4), Targets: aligned(targets * 8),
		Alternates: aligned(targets * 8), OwnExits: aligned(int(unsafe.Sizeof(ownExits{}))),
		Sets: aligned(4 * 64), Exits: aligned(exits * 32), PerCPU: aligned(2 * int(unsafe.Sizeof(cpuTraffic{}))),
	}
}

func address(n uint32) netip.Addr { return family{}.address(0, uint64(n)) }

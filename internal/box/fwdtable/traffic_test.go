package fwdtable

import (
	"maps"
	"net/netip"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
)

// forward counts packets of 100 bytes to somePrefix as the XDP program would.
func forward(table *Table, cpu, packets int, estimate uint64) {
	found, l := table.Lookup(somePrefix.Addr()), &table.traffic.cpus[cpu]
	exit := table.exits.find(found.Exit.Address)
	for i := range packets {
		l.exits[exit].packets.Add(1)
		l.exits[exit].bytes.Add(100)
		if estimate == 0 || i%sampleRate == 0 {
			l.samples[(l.head.Add(1)-1)%ringSamples].Store(estimate | uint64(exit)<<48 | 100<<32 | uint64(found.ID))
		}
	}
}

func point(table *Table, origin uint32, exit netip.Addr, gone ...netip.Addr) {
	c := announce(somePrefix, 7, exit)
	c.Targets[0].Target.Origin, c.GoneExits = origin, gone
	table.Apply(c)
}

// via is the locator of what point announces.
var via = addr("11.0.0.1")

func volume(packets uint64, oneIn uint32) Volume { return Volume{packets, 100 * packets, oneIn} }

func wantUsage(t *testing.T, table *Table, exits map[netip.Addr]Volume, flows map[Flow]Volume) {
	t.Helper()
	got := TakeUsage(table)
	if !maps.Equal(got.Exits, exits) || !maps.Equal(got.Flows, flows) {
		t.Fatalf("got %v\nwant %v", got, Usage{exits, flows})
	}
}

func TestTrafficStaysWithTheOriginAndExitOfItsTime(t *testing.T) {
	table, a, b, c := In(memory(1, 8, 3)), addr("192.0.2.1"), addr("192.0.2.2"), addr("192.0.2.3")
	point(table, 7, a)
	forward(table, 0, 3, 0)
	forward(table, 1, 1, 0)
	point(table, 7, b, a)
	forward(table, 0, 128, isEstimate)
	point(table, 8, c) // which has the index that a had
	forward(table, 1, 2, 0)
	Count(table, table.Lookup(somePrefix.Addr()).ID, c, volume(1, 0))
	wantUsage(t, table,
		map[netip.Addr]Volume{a: volume(4, 0), b: volume(128, 0), c: volume(3, 0)},
		map[Flow]Volume{{7, a, via}: volume(4, 0), {7, b, via}: volume(128, sampleRate), {8, c, via}: volume(3, 0)})
	wantUsage(t, table, nil, nil)

	table.Apply(fib.Changes{Prefixes: []fib.PrefixChange{{Prefix: somePrefix, Removed: true}}, Freed: []fib.TargetID{7}})
	point(table, 9, c)
	table.Count(table.Lookup(somePrefix.Addr()).ID, 100)
	packets, bytes := table.Traffic(7)
	if packets != 136 || bytes != 13600 {
		t.Errorf("the ID has %d packets of %d bytes", packets, bytes)
	}
}

func TestRingThatRanOverStandsForAllItsSamples(t *testing.T) {
	table := In(memory(1, 8, 8))
	point(table, 7, someExit)
	forward(table, 0, 100_001, 0)
	wantUsage(t, table, map[netip.Addr]Volume{someExit: volume(100_001, 0)}, map[Flow]Volume{{7, someExit, via}: volume(100_001, 2)})
}

func TestNextProcessCountsFromZero(t *testing.T) {
	shared := memory(1, 8, 8)
	table := In(shared)
	point(table, 7, someExit)
	forward(table, 0, 5, 0)

	table = Adopt(shared)
	point(table, 7, someExit)
	forward(table, 0, 2, 0)
	table.Synced()
	forward(table, 0, 1, 0)
	// The origins of the last process's targets are not known.
	wantUsage(t, table, map[netip.Addr]Volume{someExit: volume(3, 0)}, map[Flow]Volume{{7, someExit, via}: volume(1, 0)})
}

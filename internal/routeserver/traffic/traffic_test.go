package traffic

import (
	"maps"
	"net/netip"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/daemon/control"
	"github.com/asnfwd/asnfwd/internal/routeserver/link"
)

var (
	exitA, exitB = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
	box1, box2   = netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2")
	start        = time.Unix(1e9, 0)
)

func TestTrafficStaysWithTheExitThatATargetHadAtTheTime(t *testing.T) {
	var packets uint64
	meter, ledger := NewMeter(func(fib.TargetID) (uint64, uint64) { return packets, 100 * packets }, start), NewLedger(start)
	point := func(origin uint32, exit netip.Addr) {
		meter.Follow(fib.Changes{Targets: []fib.TargetChange{{ID: 1, Target: fib.Target{Origin: origin, Exit: exit}}}})
	}
	point(7, exitA)
	packets += 10
	point(7, exitB)
	packets += 4
	meter.Follow(fib.Changes{Freed: []fib.TargetID{1}})
	point(8, exitB)
	packets += 2

	now := start.Add(2 * time.Second)
	var report link.Report
	report.Totals, report.Flows = meter.Sample(now)
	ledger.Enter(box1, report, now)
	origins, exits, _ := ledger.Top(now)
	over2s := func(n uint64) control.Traffic {
		return control.Traffic{Packets: n, Bytes: 100 * n, BitsPerSecond: 400 * float64(n), PacketsPerSecond: float64(n) / 2}
	}
	if !maps.Equal(origins, map[uint32]control.Traffic{7: over2s(14), 8: over2s(2)}) ||
		!maps.Equal(exits, map[netip.Addr]control.Traffic{exitA: over2s(10), exitB: over2s(6)}) {
		t.Errorf("origins %v, exits %v", origins, exits)
	}
}

func TestLedgerAddsBoxesThroughRepeatsRestartsAndResets(t *testing.T) {
	l := NewLedger(start)
	enter := func(box netip.Addr, packets uint64) {
		l.Enter(box, link.Report{Totals: []link.Flow{{Exit: exitA, Packets: packets, Bytes: packets, BitsPerSecond: 8}}}, start)
	}
	enter(box1, 10)
	enter(box1, 10)
	enter(box2, 5)
	l.Reset(start)
	enter(box1, 3) // restarted
	_, recent, _ := l.Top(start)
	if all := l.Exits(start)[exitA]; all.Packets != 18 || all.BitsPerSecond != 16 || recent[exitA].Packets != 3 {
		t.Errorf("since the start %+v, since the reset %+v", all, recent[exitA])
	}
	if later := start.Add(time.Minute); l.Fresh(box1, later) || l.Exits(later)[exitA].BitsPerSecond != 0 {
		t.Error("old rates are still believed")
	}
}

package traffic

import (
	"maps"
	"net/netip"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel/message"
	"github.com/asnfwd/asnfwd/internal/control"
)

var (
	exitA, exitB = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
	box1, box2   = netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2")
	start        = time.Unix(1e9, 0)
)

func TestMeterAndLedgerGiveTrafficByOriginAndByExit(t *testing.T) {
	meter, ledger := NewMeter(start), NewLedger(start)
	meter.AddExit(exitA, 10, 1000)
	meter.AddExit(exitB, 6, 600)
	ofOrigin, ofExit := netip.MustParseAddr("11.0.0.7"), netip.MustParseAddr("11.128.2.1")
	meter.AddFlow(7, exitA, ofExit, 9, 900, 0)
	meter.AddFlow(7, exitA, ofOrigin, 1, 100, 0)
	meter.AddFlow(7, exitB, ofOrigin, 4, 400, 0)
	meter.AddFlow(8, exitB, netip.Addr{}, 2, 200, 2)

	now := start.Add(2 * time.Second)
	var report message.Report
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
	if ledger.Locator(7) != ofExit || ledger.Locator(8).IsValid() {
		t.Errorf("the locators are %v and %v", ledger.Locator(7), ledger.Locator(8))
	}
	if ledger.Estimated(7) || !ledger.Estimated(8) {
		t.Error("only origin 8 was sampled")
	}
}

func TestSampledLoadHasAMargin(t *testing.T) {
	l := NewLedger(start)
	l.Enter(box1, message.Report{Flows: []message.Flow{
		{Origin: 7, Exit: exitA, PacketsPerSecond: 6400, BitsPerSecond: 1e6},
		{Origin: 8, Exit: exitA, PacketsPerSecond: 6400, BitsPerSecond: 1e6, OneIn: 64},
	}}, start)
	var average Average
	for range 4 {
		average.Add(l)
	}
	// 400 samples have a standard deviation of 5%.
	got := average.Take().Margins
	if !maps.Equal(got, map[uint32]float64{8: 1e5}) {
		t.Errorf("margins: %v", got)
	}
}

func TestLedgerAddsBoxesThroughRepeatsRestartsAndResets(t *testing.T) {
	l := NewLedger(start)
	enter := func(box netip.Addr, packets uint64) {
		l.Enter(box, message.Report{Totals: []message.Flow{{Exit: exitA, Packets: packets, Bytes: packets, BitsPerSecond: 8}}}, start)
	}
	enter(box1, 10)
	enter(box1, 10)
	enter(box2, 5)
	l.Reset(start)
	enter(box1, 3) // restarted
	_, recent, _ := l.Top(start)
	all := l.Exits(start)[exitA]
	if all.Packets != 18 || all.BitsPerSecond != 16 || recent[exitA].Packets != 3 {
		t.Errorf("since the start %+v, since the reset %+v", all, recent[exitA])
	}
	later := start.Add(time.Minute)
	if l.Fresh(box1, later) || l.Exits(later)[exitA].BitsPerSecond != 0 {
		t.Error("old rates are still believed")
	}
}

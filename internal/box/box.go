// Package box keeps a datapath in step with the table, and speaks for it to the
// route servers.
package box

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/routeserver/link"
	"github.com/asnfwd/asnfwd/internal/routeserver/traffic"
)

const sampleInterval = time.Second

// Observer is something that must be ready for the datapath's packets.
type Observer interface {
	// Admit gets each step of a table before the datapath does, and may change it.
	Admit(fib.Range, *fib.Changes)
	// Synced is called once the tables are complete.
	Synced()
}

// Box is a box's control side. Its methods belong to the table's goroutine.
type Box struct {
	cfg      *config.Box
	tables   []*fib.Table
	datapath *datapath.Datapath
	observer Observer // or nil
	meter    *traffic.Meter
	leaving  bool
	synced   bool

	exits  []datapath.Exit
	claims map[netip.Addr]int
	// report is the latest; unsent is set until TakeReport has returned it.
	report     link.Report
	unsent     bool
	nextSample time.Time
}

// New puts the native and static prefixes into the table.
func New(cfg *config.Box, table *fib.Table, d *datapath.Datapath) *Box {
	b := &Box{cfg: cfg, datapath: d, meter: traffic.NewMeter(time.Now())}
	b.AddTable(table)
	return b
}

// AddTable makes the box forward one more family, which the datapath has on.
func (b *Box) AddTable(table *fib.Table) {
	b.tables = append(b.tables, table)
	b.Configure(b.cfg)
}

// Observe sets the observer, before the first Flush.
func (b *Box) Observe(o Observer) { b.observer = o }

// Configure applies new native and static prefixes.
func (b *Box) Configure(cfg *config.Box) {
	b.cfg = cfg
	for _, table := range b.tables {
		table.SetStatic(cfg.Within(table.Range()).Static)
	}
	b.FollowKernel()
}

// FollowKernel takes the datapath's interior routes and exits as they are now.
func (b *Box) FollowKernel() {
	for _, table := range b.tables {
		r := table.Range()
		certain, doubtful := b.datapath.Interior(r)
		table.SetNative(slices.Concat(config.Box{Native: b.cfg.Native}.Within(r).Native, certain))
		table.SetNativeUnlessLearnt(doubtful)
	}
	b.followExits()
}

func (b *Box) followExits() {
	exits := b.datapath.Exits()
	if slices.Equal(exits, b.exits) {
		return
	}
	b.exits, b.report.Exits, b.unsent = exits, make(map[netip.Addr]bool, len(exits)), true
	b.report.Bits = make(map[netip.Addr]int, len(exits))
	for _, e := range exits {
		b.report.Exits[e.Address], b.report.Bits[e.Address] = e.Up, e.Bits
	}
}

// FollowClaims takes the Bits of the advice in force.
func (b *Box) FollowClaims(bits map[netip.Addr]int) {
	if !maps.Equal(bits, b.claims) {
		b.claims = bits
		b.datapath.SetClaims(bits)
	}
}

// Exit returns an exit if it is behind this box.
func (b *Box) Exit(address netip.Addr) (datapath.Exit, bool) {
	if i := slices.IndexFunc(b.exits, func(e datapath.Exit) bool { return e.Address == address }); i >= 0 {
		return b.exits[i], true
	}
	return datapath.Exit{}, false
}

// Flush gives the datapath the table's changes. Complete says that the feeds
// are, so that a table left by an earlier process may be replaced.
func (b *Box) Flush(complete bool) {
	for _, table := range b.tables {
		if changes := table.Changes(); !changes.Empty() {
			if b.observer != nil {
				b.observer.Admit(table.Range(), &changes)
			}
			b.datapath.Apply(table.Range(), changes)
		}
	}
	if complete && !b.synced {
		if b.observer != nil {
			b.observer.Synced()
		}
		b.datapath.Synced()
		b.followExits()
		b.synced, b.report.Ready, b.unsent = true, true, true
	}
}

// TakeReport returns a report every second, and as soon as an exit has changed.
func (b *Box) TakeReport(now time.Time) (link.Report, bool) {
	b.datapath.Collect()
	if !now.Before(b.nextSample) {
		for _, table := range b.tables {
			b.readUsage(table.Range())
		}
		b.nextSample, b.unsent = now.Add(sampleInterval), true
		b.report.Totals, b.report.Flows = b.meter.Sample(now)
	}
	b.report.Survives = b.datapath.Survives() && (!b.leaving || b.cfg.Persist)
	unsent := b.unsent
	b.unsent = false
	return b.report, unsent
}

func (b *Box) readUsage(r fib.Range) {
	usage := b.datapath.TakeUsage(r)
	for exit, v := range usage.Exits {
		b.meter.AddExit(exit, v.Packets, v.Bytes)
	}
	for flow, v := range usage.Flows {
		b.meter.AddFlow(flow.Origin, flow.Exit, flow.Locator, v.Packets, v.Bytes, v.OneIn)
	}
}

// Remember keeps the exits of all boxes for a route server that has forgotten them.
func (b *Box) Remember(exits map[netip.Addr]bool) { b.report.Remembered, b.unsent = exits, true }

// Leave makes the next report say whether forwarding outlasts a clean stop.
func (b *Box) Leave() {
	b.leaving, b.unsent = true, true
}

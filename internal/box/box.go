// Package box keeps a datapath in step with the table, and reports its exits and
// its traffic to the route servers.
package box

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/box/exits"
	"github.com/asnfwd/asnfwd/internal/channel/message"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/health"
	"github.com/asnfwd/asnfwd/internal/routeserver/nexthop"
	"github.com/asnfwd/asnfwd/internal/routeserver/traffic"
)

const sampleInterval = time.Second

// Observer is a feature that must prepare for a change of the table before the
// datapath forwards by it. Its methods may be called off the loop, one at a time.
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
	ranges   []fib.Range
	datapath *datapath.Datapath
	judge    *health.Judge
	gateways *Gateways
	observer Observer // or nil
	// isBorder is set if the box has no core port.
	isBorder bool
	meter    *traffic.Meter
	nextHops nexthop.Server
	leaving  bool
	// writing is set while Flush works on another goroutine, and syncing if that
	// is writing the first complete table.
	writing chan struct{}
	syncing bool

	exits  []exits.Exit
	claims map[netip.Addr]int
	// report is the latest; unsent is set until TakeReport has returned it.
	report     message.Report
	unsent     bool
	nextSample time.Time
}

// New returns a box that forwards by one table for each family that the datapath
// has on. It puts the native and static prefixes into them.
func New(cfg *config.Box, tables []*fib.Table, d *datapath.Datapath, judge *health.Judge, gateways *Gateways) *Box {
	b := &Box{isBorder: cfg.IsBorder(), judge: judge, gateways: gateways, tables: tables, datapath: d, meter: traffic.NewMeter(time.Now())}
	for _, table := range tables {
		b.ranges = append(b.ranges, table.Range())
	}
	b.Configure(cfg)
	return b
}

// Observe sets the observer. It must be called before the first Flush.
func (b *Box) Observe(o Observer) { b.observer = o }

// Configure applies new native and static prefixes.
func (b *Box) Configure(cfg *config.Box) {
	b.cfg = cfg
	for _, table := range b.tables {
		table.SetStatic(cfg.Within(table.Range()).Static)
	}
	b.FollowKernel()
}

// SetPorts applies a configuration's ports and box.local, or refuses them. A nil Box has none.
func (b *Box) SetPorts(cfg *config.Config) error {
	if b == nil {
		return nil
	}
	return b.datapath.Reconfigure(*cfg.Box, cfg.NeighborAddresses())
}

// FollowKernel takes the datapath's interior routes and exits as they are now.
func (b *Box) FollowKernel() {
	for _, table := range b.tables {
		r := table.Range()
		certain, doubtful := b.datapath.Routes.Interior(r)
		table.SetNative(slices.Concat(config.Box{Native: b.cfg.Native}.Within(r).Native, certain))
		table.SetNativeUnlessLearnt(doubtful)
	}
	b.followExits()
	b.gateways.set(b.datapath.Exits.Gateways())
	b.nextHops.Invalidate()
}

func (b *Box) followExits() {
	exits := b.datapath.Exits.Own()
	if slices.Equal(exits, b.exits) {
		return
	}
	b.exits, b.report.Exits, b.unsent = exits, make(map[netip.Addr]bool, len(exits)), true
	b.report.Bits = make(map[netip.Addr]int, len(exits))
	for _, e := range exits {
		b.report.Exits[e.Address], b.report.Bits[e.Address] = e.Up, e.Bits
	}
	b.judge.ObserveOwnExits(b.report.Exits)
}

// FollowClaims takes the length of the longest route that any box has to each exit.
func (b *Box) FollowClaims(bits map[netip.Addr]int) {
	if !maps.Equal(bits, b.claims) {
		b.claims = bits
		b.datapath.Exits.SetClaims(bits)
	}
}

// Exit returns an exit if it is behind this box.
func (b *Box) Exit(address netip.Addr) (exits.Exit, bool) {
	for _, e := range b.exits {
		if e.Address == address {
			return e, true
		}
	}
	return exits.Exit{}, false
}

// Flush gives the datapath the tables' changes. complete says that the feeds have
// sent their tables, so that a table left by an earlier process may be replaced.
//
// Changes of prefixes are writes to memory, and are made at once. A change of exits
// writes kernel routes, and so does the first complete table. Those are made on
// another goroutine: see Writing.
func (b *Box) Flush(complete bool) {
	sync := complete && !b.report.Ready
	slow, steps := sync, make([]fib.Changes, len(b.tables))
	for i, table := range b.tables {
		c := table.Changes()
		steps[i], slow = c, slow || len(c.Exits)+len(c.GoneExits)+len(c.Sets)+len(c.GoneSets) > 0
	}
	if !slow {
		b.write(steps, false)
		return
	}
	for i := range steps {
		steps[i].Prefixes = slices.Clone(steps[i].Prefixes) // The table reuses this slice.
	}
	done := make(chan struct{})
	b.writing, b.syncing = done, sync
	go func() {
		defer close(done)
		b.write(steps, sync)
	}()
}

func (b *Box) write(steps []fib.Changes, sync bool) {
	for i, changes := range steps {
		if changes.Empty() {
			continue
		}
		if b.isBorder {
			removeLocators(&changes)
		}
		if b.observer != nil {
			b.observer.Admit(b.ranges[i], &changes)
		}
		b.datapath.Apply(b.ranges[i], changes)
	}
	if !sync {
		return
	}
	if b.observer != nil {
		b.observer.Synced()
	}
	b.datapath.Synced()
}

// Writing returns nil unless a Flush is under way on another goroutine, and then a
// channel that is closed when it ends. From that Flush until Wait, the caller may
// change the tables, but must call no method that uses the datapath.
func (b *Box) Writing() <-chan struct{} {
	if b == nil {
		return nil
	}
	return b.writing
}

// Wait waits for the Flush that is under way, if there is one.
func (b *Box) Wait() {
	if b.writing == nil {
		return
	}
	<-b.writing
	b.writing = nil
	if b.syncing {
		b.followExits()
		b.report.Ready, b.unsent = true, true
	}
}

// TakeReport returns a report every second, and as soon as an exit has changed.
func (b *Box) TakeReport(now time.Time) (message.Report, bool) {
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

// TrackNextHops replaces the next hops that a route server wants tracked.
func (b *Box) TrackNextHops(from netip.Addr, request nexthop.Request) {
	b.nextHops.Track(from, request.Hops)
}

// ResolveNextHops returns the kernel's routes to them, and whether those have changed.
func (b *Box) ResolveNextHops(now time.Time) (nexthop.Reply, bool) {
	return b.nextHops.Resolve(now, func(hop netip.Addr) (nexthop.Route, bool) {
		route := b.datapath.Routes.Resolve(hop)
		return nexthop.Route{Bits: route.Bits, Discard: route.Discard, Edge: route.Edge}, route.IGP
	})
}

// Leave announces a clean stop: the next report says whether the box will go on forwarding.
func (b *Box) Leave() {
	b.leaving, b.unsent = true, true
}

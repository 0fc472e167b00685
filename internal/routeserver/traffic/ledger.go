package traffic

import (
	"math"
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/channel/message"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/routeserver/steering"
)

// Ledger adds up the reports of boxes. A packet is counted by the box where it
// enters, so the sum counts it once.
type Ledger struct {
	boxes map[netip.Addr]*account
	// exits runs from the start; the other two from the last reset.
	exits, recentExits, recentOrigins map[flowKey]count
	reset                             time.Time
	// estimated has the origins that were sampled since the last reset.
	estimated map[uint32]bool
	// carried has the bytes of each origin by each locator since then, and
	// leaders the locator with the most.
	carried map[carriedKey]uint64
	leaders map[uint32]carrier
}

type carriedKey struct {
	origin  uint32
	locator netip.Addr
}

type account struct {
	at            time.Time
	totals, flows []message.Flow
	// seenTotals and seenFlows are the counts already entered.
	seenTotals, seenFlows map[flowKey]count
}

// NewLedger returns an empty ledger.
func NewLedger(now time.Time) *Ledger {
	l := &Ledger{boxes: map[netip.Addr]*account{}, exits: map[flowKey]count{}}
	l.Reset(now)
	return l
}

// Reset starts the counts of Top again.
func (l *Ledger) Reset(now time.Time) {
	l.recentExits, l.recentOrigins, l.reset = map[flowKey]count{}, map[flowKey]count{}, now
	l.estimated, l.carried, l.leaders = map[uint32]bool{}, map[carriedKey]uint64{}, map[uint32]carrier{}
}

// Enter takes a box's report.
func (l *Ledger) Enter(box netip.Addr, r message.Report, now time.Time) {
	a := l.boxes[box]
	if a == nil {
		a = &account{seenTotals: map[flowKey]count{}, seenFlows: map[flowKey]count{}}
		l.boxes[box] = a
	}
	a.at, a.totals, a.flows = now, r.Totals, r.Flows
	for _, f := range r.Totals {
		d := increase(a.seenTotals, f)
		addTo(l.exits, flowKey{exit: f.Exit}, d)
		addTo(l.recentExits, flowKey{exit: f.Exit}, d)
	}
	for _, f := range r.Flows {
		d, by := increase(a.seenFlows, f), carriedKey{f.Origin, f.Locator}
		addTo(l.recentOrigins, flowKey{origin: f.Origin}, d)
		l.carried[by] += d.bytes
		if l.carried[by] > l.leaders[f.Origin].bytes {
			l.leaders[f.Origin] = carrier{f.Locator, l.carried[by]}
		}
		if f.OneIn != 0 {
			l.estimated[f.Origin] = true
		}
	}
}

func increase(seen map[flowKey]count, f message.Flow) count {
	key, now := flowKey{f.Origin, f.Exit}, count{f.Packets, f.Bytes}
	d := now.since(seen[key])
	seen[key] = now
	return d
}

func addTo(counts map[flowKey]count, key flowKey, d count) {
	if d.packets > 0 {
		c := counts[key]
		c.add(d)
		counts[key] = c
	}
}

// Forget drops a box that is no longer configured; what it counted stays.
func (l *Ledger) Forget(box netip.Addr) { delete(l.boxes, box) }

// Fresh reports whether a box's counters are current. Boxes report every second.
func (l *Ledger) Fresh(box netip.Addr, now time.Time) bool {
	a := l.boxes[box]
	return a != nil && now.Sub(a.at) < channel.Timeout
}

// Exits returns each exit's traffic since the start.
func (l *Ledger) Exits(now time.Time) map[netip.Addr]control.Traffic { return l.byExit(l.exits, now) }

// Top returns the traffic since the last reset, and when that was.
func (l *Ledger) Top(now time.Time) (origins map[uint32]control.Traffic, exits map[netip.Addr]control.Traffic, since time.Time) {
	origins = sum(l, now, l.recentOrigins, func(a *account) []message.Flow { return a.flows }, func(k flowKey) uint32 { return k.origin })
	return origins, l.byExit(l.recentExits, now), l.reset
}

// Locator returns what most of an origin's traffic in Top was translated to, or
// nothing if most went plain.
func (l *Ledger) Locator(origin uint32) netip.Addr { return l.leaders[origin].locator }

// Estimated reports whether an origin's traffic in Top comes from samples.
func (l *Ledger) Estimated(origin uint32) bool { return l.estimated[origin] }

func (l *Ledger) byExit(counts map[flowKey]count, now time.Time) map[netip.Addr]control.Traffic {
	return sum(l, now, counts, func(a *account) []message.Flow { return a.totals }, func(k flowKey) netip.Addr { return k.exit })
}

// sum joins counts with the current rates of the same keys.
func sum[K comparable](l *Ledger, now time.Time, counts map[flowKey]count, rates func(*account) []message.Flow, by func(flowKey) K) map[K]control.Traffic {
	out := make(map[K]control.Traffic, len(counts))
	for key, c := range counts {
		out[by(key)] = control.Traffic{Packets: c.packets, Bytes: c.bytes}
	}
	for box, a := range l.boxes {
		if !l.Fresh(box, now) {
			continue
		}
		for _, f := range rates(a) {
			key := by(flowKey{f.Origin, f.Exit})
			if t, ok := out[key]; ok {
				t.BitsPerSecond += f.BitsPerSecond
				t.PacketsPerSecond += f.PacketsPerSecond
				out[key] = t
			}
		}
	}
	return out
}

// Average is the mean of the rates in several readings of a ledger. The zero
// value has had none.
type Average struct {
	sum      steering.Load
	readings int
	// variance is that of each origin's sum, as far as it was sampled.
	variance map[uint32]float64
}

// Add adds the current rates.
func (v *Average) Add(l *Ledger) {
	v.readings++
	if v.readings == 1 {
		v.sum = steering.Load{Exits: map[netip.Addr]float64{}, Origins: map[uint32]map[netip.Addr]float64{}}
		v.variance = map[uint32]float64{}
	}
	for _, a := range l.boxes {
		for _, f := range a.totals {
			v.sum.Exits[f.Exit] += f.BitsPerSecond
		}
		for _, f := range a.flows {
			if v.sum.Origins[f.Origin] == nil {
				v.sum.Origins[f.Origin] = map[netip.Addr]float64{}
			}
			v.sum.Origins[f.Origin][f.Exit] += f.BitsPerSecond
			if f.OneIn != 0 && f.PacketsPerSecond > 0 {
				// A rate from n samples is off by one part in the root of n.
				v.variance[f.Origin] += f.BitsPerSecond * f.BitsPerSecond * float64(f.OneIn) / f.PacketsPerSecond
			}
		}
	}
}

// Take returns the mean and starts again.
func (v *Average) Take() steering.Load {
	load, n := v.sum, float64(v.readings)
	load.Margins = make(map[uint32]float64, len(v.variance))
	for origin, variance := range v.variance {
		load.Margins[origin] = 2 * math.Sqrt(variance) / n
	}
	*v = Average{}
	for exit := range load.Exits {
		load.Exits[exit] /= n
	}
	for _, exits := range load.Origins {
		for exit := range exits {
			exits[exit] /= n
		}
	}
	return load
}

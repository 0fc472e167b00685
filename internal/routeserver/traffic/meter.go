// Package traffic turns a datapath's counters into traffic by origin and exit,
// and adds up what several boxes report.
package traffic

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/routeserver/link"
)

type count struct{ packets, bytes uint64 }

func (c *count) add(d count) { c.packets, c.bytes = c.packets+d.packets, c.bytes+d.bytes }

// since treats a count that went down as one that started again.
func (c count) since(old count) count {
	if c.packets < old.packets || c.bytes < old.bytes {
		return c
	}
	return count{c.packets - old.packets, c.bytes - old.bytes}
}

type flowKey struct {
	origin uint32
	exit   netip.Addr
}

// Meter follows the counters of a box's targets, whose meaning changes with the table.
type Meter struct {
	read    func(fib.TargetID) (packets, bytes uint64)
	targets []metered
	sampled time.Time
	flows   tally
	exits   tally
}

type metered struct {
	flowKey
	last   count
	active bool
}

// tally has totals, and what was added to them since the last sample.
type tally struct{ total, recent map[flowKey]count }

// NewMeter returns a meter over a datapath's running totals.
func NewMeter(read func(fib.TargetID) (packets, bytes uint64), now time.Time) *Meter {
	return &Meter{read: read, sampled: now, flows: newTally(), exits: newTally()}
}

func newTally() tally { return tally{map[flowKey]count{}, map[flowKey]count{}} }

// Follow takes the changes that the datapath was just given.
func (m *Meter) Follow(changes fib.Changes) {
	for _, c := range changes.Targets {
		if short := int(c.ID) + 1 - len(m.targets); short > 0 {
			m.targets = append(m.targets, make([]metered, short)...)
		}
		t, key := &m.targets[c.ID], flowKey{c.Target.Origin, c.Target.Exit}
		if t.active && t.flowKey != key {
			m.collect(c.ID)
		}
		t.flowKey, t.active = key, !c.Target.Native
	}
	for _, id := range changes.Freed {
		if m.targets[id].active {
			m.collect(id)
			m.targets[id].active = false
		}
	}
}

func (m *Meter) collect(id fib.TargetID) {
	t := &m.targets[id]
	var now count
	if now.packets, now.bytes = m.read(id); now == t.last {
		return
	}
	m.flows.add(t.flowKey, now.since(t.last))
	if t.exit.IsValid() {
		m.exits.add(flowKey{exit: t.exit}, now.since(t.last))
	}
	t.last = now
}

func (t tally) add(key flowKey, d count) {
	total, recent := t.total[key], t.recent[key]
	total.add(d)
	recent.add(d)
	t.total[key], t.recent[key] = total, recent
}

func (t tally) flows(keys map[flowKey]count, seconds float64) []link.Flow {
	flows := make([]link.Flow, 0, len(keys))
	for key := range keys {
		total, recent := t.total[key], t.recent[key]
		flows = append(flows, link.Flow{
			Origin: key.origin, Exit: key.exit, Packets: total.packets, Bytes: total.bytes,
			PacketsPerSecond: math.Round(float64(recent.packets) / seconds), BitsPerSecond: math.Round(8 * float64(recent.bytes) / seconds),
		})
	}
	clear(t.recent)
	slices.SortFunc(flows, func(a, b link.Flow) int { return cmp.Compare(b.BitsPerSecond, a.BitsPerSecond) })
	return flows
}

// Sample returns the traffic of every exit, and of the flows that had any since
// the last sample, the busiest first.
func (m *Meter) Sample(now time.Time) (totals, flows []link.Flow) {
	for id := range m.targets {
		if m.targets[id].active {
			m.collect(fib.TargetID(id))
		}
	}
	seconds := max(now.Sub(m.sampled), time.Millisecond).Seconds()
	m.sampled = now
	return m.exits.flows(m.exits.total, seconds), m.flows.flows(m.flows.recent, seconds)
}

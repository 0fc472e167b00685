// Package traffic turns a datapath's counters into traffic by origin and exit,
// and adds up what several boxes report.
package traffic

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel/message"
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

// Meter adds up a box's traffic, and works out its rates.
type Meter struct {
	sampled time.Time
	flows   tally
	exits   tally
}

// tally has totals, and what was added to them since the last sample.
type tally struct {
	total, recent map[flowKey]count
	// oneIn has the sampling rate of the recent counts that are estimates.
	oneIn map[flowKey]uint32
	// carriers has the locator of the largest recent count.
	carriers map[flowKey]carrier
}

// carrier is a locator, and the bytes that were translated to it.
type carrier struct {
	locator netip.Addr
	bytes   uint64
}

// NewMeter returns a meter at zero.
func NewMeter(now time.Time) *Meter {
	return &Meter{sampled: now, flows: newTally(), exits: newTally()}
}

func newTally() tally {
	return tally{map[flowKey]count{}, map[flowKey]count{}, map[flowKey]uint32{}, map[flowKey]carrier{}}
}

// AddExit adds to the traffic that left by an exit.
func (m *Meter) AddExit(exit netip.Addr, packets, bytes uint64) {
	m.exits.add(flowKey{exit: exit}, count{packets, bytes})
}

// AddFlow adds a sample's traffic of an origin by an exit and a locator. Unless
// oneIn is 0, it is an estimate from one packet in that many.
func (m *Meter) AddFlow(origin uint32, exit, locator netip.Addr, packets, bytes uint64, oneIn uint32) {
	key := flowKey{origin, exit}
	m.flows.add(key, count{packets, bytes})
	if oneIn != 0 {
		m.flows.oneIn[key] = oneIn
	}
	if bytes > m.flows.carriers[key].bytes {
		m.flows.carriers[key] = carrier{locator, bytes}
	}
}

func (t tally) add(key flowKey, d count) {
	addTo(t.total, key, d)
	addTo(t.recent, key, d)
}

func (t tally) flows(keys map[flowKey]count, seconds float64) []message.Flow {
	flows := make([]message.Flow, 0, len(keys))
	for key := range keys {
		total, recent := t.total[key], t.recent[key]
		flows = append(flows, message.Flow{
			Origin: key.origin, Exit: key.exit, Packets: total.packets, Bytes: total.bytes, OneIn: t.oneIn[key], Locator: t.carriers[key].locator,
			PacketsPerSecond: math.Round(float64(recent.packets) / seconds), BitsPerSecond: math.Round(8 * float64(recent.bytes) / seconds),
		})
	}
	clear(t.recent)
	clear(t.oneIn)
	clear(t.carriers)
	slices.SortFunc(flows, func(a, b message.Flow) int { return cmp.Compare(b.BitsPerSecond, a.BitsPerSecond) })
	return flows
}

// Sample returns the traffic of every exit, and of the flows that had any since
// the last sample, the busiest first.
func (m *Meter) Sample(now time.Time) (totals, flows []message.Flow) {
	seconds := max(now.Sub(m.sampled), time.Millisecond).Seconds()
	m.sampled = now
	return m.exits.flows(m.exits.total, seconds), m.flows.flows(m.flows.recent, seconds)
}

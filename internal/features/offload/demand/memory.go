package demand

import (
	"math"
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
)

// Limit is how many destinations are told apart, for one router and family.
const Limit = 1 << 18

const (
	// halfLife is in intervals.
	halfLife = 4
	// An address is forgotten when this much of an average sample is left of it.
	forgotten = 1.0 / 256
	// silentIntervals is how long a router may report nothing before it counts as
	// one that does not report. Exporters hold long flows back for a minute or more.
	silentIntervals = 2 * halfLife
)

var decay = math.Pow(0.5, 1.0/halfLife)

// Memory is the traffic of one router in one address family.
type Memory struct {
	tally *Tally
	// sample is the bytes of an average sample, in the last interval that had any.
	sample float64
	// reporting counts down the intervals since the router last reported.
	reporting int
	// lastByBoxes is what the boxes saw in the last interval.
	lastByBoxes []optimizer.Flow
}

// NewMemory returns a memory that starts with some traffic.
func NewMemory(flows []optimizer.Flow) *Memory {
	m := &Memory{tally: NewTally(Limit)}
	for _, f := range flows {
		m.tally.put(f.To, f.Bytes)
	}
	return m
}

// Remember ages what is known by one interval, and adds what the router and its
// boxes saw in it. Either tally may be nil. Offloaded reports whether the router
// forwarded to an address by itself.
//
// The router and a box can both see a packet that goes to the box, so only the one
// that saw more of that traffic counts. A box sees no offloaded packet, so without
// the router's reports an offloaded address keeps the weight that a box last saw.
func (m *Memory) Remember(router, boxes *Tally, offloaded func(netip.Addr) bool) {
	var direct, byRouter, byBoxes []optimizer.Flow
	var routerSaw, boxesSaw, samples, bytes float64
	m.reporting = max(m.reporting-1, 0)
	if router != nil && router.Samples > 0 {
		m.reporting, samples, bytes = silentIntervals, router.Samples, router.Bytes
		for _, f := range router.Flows() {
			if offloaded(f.To) {
				direct = append(direct, f)
			} else {
				byRouter, routerSaw = append(byRouter, f), routerSaw+f.Bytes
			}
		}
	}
	if boxes != nil {
		samples, bytes = samples+boxes.Samples, bytes+boxes.Bytes
		for _, f := range boxes.Flows() {
			if !offloaded(f.To) {
				byBoxes, boxesSaw = append(byBoxes, f), boxesSaw+f.Bytes
			}
		}
	}
	if samples == 0 {
		return // Silence says nothing about which destinations are busy.
	}
	m.sample = bytes / samples
	m.age(offloaded)
	// The average of an address that has just become busy would be frozen too low.
	for _, f := range m.lastByBoxes {
		if m.reporting == 0 && offloaded(f.To) {
			m.tally.put(f.To, max(f.Bytes-m.tally.bytes[f.To.As16()], 0))
		}
	}
	m.lastByBoxes = byBoxes
	if boxesSaw > routerSaw {
		byRouter = byBoxes
	}
	for _, f := range append(direct, byRouter...) {
		m.tally.put(f.To, f.Bytes*(1-decay))
	}
}

func (m *Memory) age(offloaded func(netip.Addr) bool) {
	for to, bytes := range m.tally.bytes {
		switch {
		case m.reporting == 0 && offloaded(netip.AddrFrom16(to).Unmap()):
		case bytes < forgotten*m.Sample():
			delete(m.tally.bytes, to)
		default:
			m.tally.bytes[to] = bytes * decay
		}
	}
}

// Flows returns each address's bytes in an interval, as a moving average.
func (m *Memory) Flows() []optimizer.Flow { return m.tally.Flows() }

// Busiest is Flows for the n busiest addresses.
func (m *Memory) Busiest(n int) []optimizer.Flow { return m.tally.Busiest(n) }

// Sample returns what an average sample adds to Flows.
func (m *Memory) Sample() float64 { return m.sample * (1 - decay) }

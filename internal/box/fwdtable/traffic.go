package fwdtable

import (
	"net/netip"
	"sync"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/translate"
)

// Volume is an amount of traffic.
type Volume struct {
	Packets, Bytes uint64
	// OneIn, unless 0, says that some of it is an estimate from one packet in
	// that many.
	OneIn uint32
}

// Add adds more to v.
func (v *Volume) Add(more Volume) {
	*v = Volume{v.Packets + more.Packets, v.Bytes + more.Bytes, max(v.OneIn, more.OneIn)}
}

// Flow names the traffic of one origin by one exit and one locator. Either of
// those may be unset.
type Flow struct {
	Origin        uint32
	Exit, Locator netip.Addr
}

// Usage is the traffic of a period. That of exits is exact. That of flows is
// sampled where the XDP program was busy.
type Usage struct {
	Exits map[netip.Addr]Volume
	Flows map[Flow]Volume
}

// traffic gathers what the Go path and the XDP program count.
type traffic struct {
	cpus []cpuTraffic

	mu sync.Mutex
	// samplesRead has the number of each CPU's samples that have been read.
	samplesRead []uint64
	// taken has the CPUs' sums for each exit when they were last added to usage.
	taken  map[uint32]Volume
	totals growingArray[targetTotal]
	known  uint32 // the number of totals
	usage  Usage
}

// targetTotal belongs to a target's index.
type targetTotal struct {
	packets, bytes uint64
	origin         uint32
	// ours is unset for a target of the last process, whose origin is unknown.
	ours bool
}

// startCounting is for counters that are all zero.
func (t *Table) startCounting(cpus []cpuTraffic) {
	c := &t.traffic
	c.cpus, c.samplesRead, c.taken = cpus, make([]uint64, len(cpus)), map[uint32]Volume{}
}

// resumeCounting skips what the CPUs counted for an earlier process.
func (t *Table) resumeCounting() {
	c := &t.traffic
	for i := range c.cpus {
		c.samplesRead[i] = c.cpus[i].head.Load()
	}
	for _, i := range t.exits.indexes() {
		c.advance(i)
	}
}

// advance returns what the CPUs have counted for an exit since it was last called.
func (c *traffic) advance(exit uint32) Volume {
	var sum Volume
	for i := range c.cpus {
		e := &c.cpus[i].exits[exit]
		sum.Add(Volume{Packets: e.packets.Load(), Bytes: e.bytes.Load()})
	}
	before := c.taken[exit]
	c.taken[exit] = sum
	return Volume{Packets: sum.Packets - before.Packets, Bytes: sum.Bytes - before.Bytes}
}

func add[K comparable](to *map[K]Volume, key K, more Volume) {
	if *to == nil {
		*to = map[K]Volume{}
	}
	v := (*to)[key]
	v.Add(more)
	(*to)[key] = v
}

func (c *traffic) addToExit(exit netip.Addr, v Volume) {
	if exit.IsValid() && v != (Volume{}) {
		add(&c.usage.Exits, exit, v)
	}
}

// addToTarget needs the traffic's lock.
func (t *Table) addToTarget(index uint32, exit netip.Addr, v Volume) {
	c := &t.traffic
	if index >= c.known {
		return
	}
	sum := c.totals.at(index)
	if sum.ours {
		sum.packets, sum.bytes = sum.packets+v.Packets, sum.bytes+v.Bytes
		var target translate.Target
		t.read(index, &target)
		add(&c.usage.Flows, Flow{sum.origin, exit, target.Locator()}, v)
	}
}

// bookExit adds what was counted under an exit's index to the usage of an address.
// With no address the count is discarded, as it must be when the index is reused.
func (c *traffic) bookExit(index uint32, exit netip.Addr) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.addToExit(exit, c.advance(index))
}

func (c *traffic) setOrigin(index, origin uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.totals.growTo(index)
	c.known = max(c.known, index+1)
	t := c.totals.at(index)
	t.origin, t.ours = origin, true
}

// Collect reads the XDP program's samples. A busy CPU fills its ring in about half
// a second. If a ring has overflowed, the samples that are left are scaled up.
func Collect(t *Table) {
	c := &t.traffic
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range c.cpus {
		l := &c.cpus[i]
		head := l.head.Load()
		written := head - c.samplesRead[i]
		// The oldest eighth is skipped, since the program may be overwriting it.
		left := min(written, ringSamples*7/8)
		var owed uint64
		for at := head - left; at != head; at++ {
			owed += written
			s, weight := l.samples[at%ringSamples].Load(), owed/left
			owed %= left
			if s&isEstimate != 0 {
				weight *= sampleRate
			}
			v := Volume{Packets: weight, Bytes: weight * uint64(uint16(s>>32))}
			if weight > 1 {
				v.OneIn = uint32(weight)
			}
			t.addToTarget(uint32(s), t.exits.addressOf(uint32(s>>48)%MaxExits), v)
		}
		c.samplesRead[i] = head
	}
}

// TakeUsage returns the traffic since it was last called.
func TakeUsage(t *Table) Usage {
	Collect(t)
	c := &t.traffic
	for _, i := range t.exits.indexes() {
		c.bookExit(i, t.exits.addressOf(i))
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	usage := c.usage
	c.usage = Usage{}
	return usage
}

// Count adds traffic to the target that Lookup called id, and to an exit. It
// ignores an id of 0.
func Count(t *Table, id uint32, exit netip.Addr, v Volume) {
	if id == 0 {
		return
	}
	c := &t.traffic
	c.mu.Lock()
	defer c.mu.Unlock()
	c.addToExit(exit, v)
	t.addToTarget(id, exit, v)
}

// Count adds a packet to the traffic of the target that Lookup called id, and
// of no exit. It ignores 0.
func (t *Table) Count(id uint32, bytes int) {
	Count(t, id, netip.Addr{}, Volume{Packets: 1, Bytes: uint64(bytes)})
}

// Traffic returns the running totals of an ID, over all targets that have had
// it. They are estimates where the XDP program was busy.
func (t *Table) Traffic(id fib.TargetID) (packets, bytes uint64) {
	index := t.indexOf(id)
	if index == 0 {
		return 0, 0
	}
	Collect(t)
	t.traffic.mu.Lock()
	defer t.traffic.mu.Unlock()
	targetTotal := t.traffic.totals.at(index)
	return targetTotal.packets, targetTotal.bytes
}

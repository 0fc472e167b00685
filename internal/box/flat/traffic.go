package flat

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
	lanes []lane

	mu sync.Mutex
	// tails has the number of each lane's samples that have been read.
	tails []uint64
	// taken has the lanes' sums for each exit, as far as they are in usage.
	taken   map[uint32]Volume
	tallies column[tally]
	known   uint32 // the number of tallies
	usage   Usage
}

// tally belongs to a target's index.
type tally struct {
	packets, bytes uint64
	origin         uint32
	// ours is unset for a target of the last process, whose origin is unknown.
	ours bool
}

// startCounting leaves out what the lanes hold already.
func (t *Table) startCounting(lanes []lane) {
	c := &t.traffic
	c.lanes, c.tails, c.taken = lanes, make([]uint64, len(lanes)), map[uint32]Volume{}
}

// resumeCounting passes over what the lanes counted for another process.
func (t *Table) resumeCounting() {
	c := &t.traffic
	for i := range c.lanes {
		c.tails[i] = c.lanes[i].head.Load()
	}
	for _, i := range t.exits.indexes() {
		c.advance(i)
	}
}

// advance returns what the lanes have counted for an exit since it last did.
func (c *traffic) advance(exit uint32) Volume {
	var sum Volume
	for i := range c.lanes {
		e := &c.lanes[i].exits[exit]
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
	if sum := c.tallies.at(index); sum.ours {
		sum.packets, sum.bytes = sum.packets+v.Packets, sum.bytes+v.Bytes
		var target translate.Target
		t.read(index, &target)
		add(&c.usage.Flows, Flow{sum.origin, exit, target.Locator()}, v)
	}
}

// settleExit books what was counted under an exit's index to an address. With
// an unset one it is left out: it was from before the index was given away.
func (c *traffic) settleExit(index uint32, exit netip.Addr) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.addToExit(exit, c.advance(index))
}

func (c *traffic) setOrigin(index, origin uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tallies.reach(index)
	c.known = max(c.known, index+1)
	t := c.tallies.at(index)
	t.origin, t.ours = origin, true
}

// Collect reads the XDP program's samples. A ring lasts a busy CPU about half
// a second; if it has run over, what is left stands for the rest.
func Collect(t *Table) {
	c := &t.traffic
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range c.lanes {
		l := &c.lanes[i]
		head := l.head.Load()
		written := head - c.tails[i]
		// The margin is for the program, which goes on writing.
		left := min(written, ringSamples*7/8)
		var owed uint64
		for at := head - left; at != head; at++ {
			owed += written
			s, weight := l.samples[at%ringSamples].Load(), owed/left
			if owed %= left; s&isEstimate != 0 {
				weight *= sampleRate
			}
			v := Volume{Packets: weight, Bytes: weight * uint64(uint16(s>>32))}
			if weight > 1 {
				v.OneIn = uint32(weight)
			}
			t.addToTarget(uint32(s), t.exits.addressOf(uint32(s>>48)%MaxExits), v)
		}
		c.tails[i] = head
	}
}

// TakeUsage returns the traffic since it was last called.
func TakeUsage(t *Table) Usage {
	Collect(t)
	c := &t.traffic
	for _, i := range t.exits.indexes() {
		c.settleExit(i, t.exits.addressOf(i))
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
	tally := t.traffic.tallies.at(index)
	return tally.packets, tally.bytes
}

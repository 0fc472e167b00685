package onepass

import (
	"slices"
	"sync/atomic"

	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/tun"
	"github.com/asnfwd/asnfwd/translate"
)

// chooser picks the routes of one queue's packets.
type chooser struct {
	Worker
	ports *atomic.Pointer[map[int]Port]
	buf   []byte
}

// reasonsToWait are the drops that depend on a packet's destination. They wait
// until after prerouting, where NAT or a routing rule may take the packet.
var reasonsToWait = []translate.Counter{
	translate.DropDiscard, translate.DropSameLocator, translate.DropPlainIntoRange, translate.DropBackToCore,
	translate.DropLocatorNotByCore, translate.DropNoLocatorRoute, translate.DropRestoredLocal, translate.DropNoRoute,
}

func (c *chooser) decide(q question) answer {
	if !tun.HasHeader(q.data) {
		return answer{}
	}
	packet := c.buf[tun.Headroom:][:copy(c.buf[tun.Headroom:], q.data)]
	box := c.Begin(packet)
	port, known := (*c.ports.Load())[q.input]
	if box == nil || !known {
		return answer{mark: kernel.MarkByRules}
	}
	// The kernel does not say how many packets an aggregate holds.
	packets := 1
	if q.aggregate {
		packets = (q.length + port.MTU - 1) / port.MTU
	}
	if q.mark&askAgainMask == markAskAgain && q.mark != markAskAgain {
		return c.drop(translate.Counter(q.mark-markAskAgain-1), packets)
	}
	// A packet with a new destination starts afresh, like one from an edge port.
	arrived, from := q.mark == markArrived, translate.Edge
	if arrived {
		from = port.Side
	}
	if len(packet) < q.length {
		// The packet logic reads only headers here, but judges the size. What follows
		// the headers in the buffer is left from other packets, and is never sent.
		if !q.aggregate {
			packet = packet[:min(q.length, tun.MaxPacket-tun.Headroom)]
		}
		tun.SetLength(packet)
	}
	arrival := acl.Arrival{Start: packet[:len(q.data)], Link: q.input}
	if q.aggregate {
		arrival.Packets, arrival.Bytes = packets, q.length
	}
	if arrived && c.Drops(arrival) {
		return answer{}
	}
	r := box.Process(c.buf[tun.Headroom-box.Headroom():tun.Headroom+len(packet)], from)
	if r.PathCheck {
		c.Record(&r, 1) // which answers it
		return answer{}
	}
	if r.Verdict == translate.ToLocator {
		// It is translated only once netfilter has seen it.
		r.Packet, _ = box.Restore(r.Packet)
	}
	if arrived && r.Verdict != translate.Pass && r.Packet != nil && !c.Admit(port.Slot, r.Packet, packets) {
		return answer{}
	}
	var a answer
	for _, changed := range []translate.Counter{translate.Restored, translate.ICMPRewritten, translate.MSSClamped} {
		if r.Counters.Has(changed) && q.whole {
			a.packet = r.Packet
			c.Count(changed, 1)
		}
	}
	if !q.whole {
		r.Length = q.length
	}
	mark, reason := c.route(&r, packets)
	switch {
	case mark != 0:
		a.mark = mark
	case arrived && slices.Contains(reasonsToWait, reason):
		a.mark = doomedMark(reason)
	default:
		a.mark = c.drop(reason, packets).mark
	}
	return a
}

// route returns the mark that routes a packet, or 0 and the reason to drop it.
func (c *chooser) route(r *translate.Result, packets int) (mark uint32, reason translate.Counter) {
	switch {
	case r.Verdict == translate.Pass:
		return kernel.MarkByRoute, 0
	case r.Counters.Has(translate.DropTTLExpired):
		// The kernel answers, as it does without a box.
		return kernel.MarkByRules, 0
	case r.Verdict == translate.ByRoute, r.Verdict == translate.ToExit:
		mark = c.PlainMark(r)
		if mark != 0 {
			r.Counters = 0
			c.Record(r, packets)
			c.Count(translate.Plain, packets)
		}
		return mark, translate.DropNoRoute
	case r.Verdict == translate.ToLocator, r.Verdict == translate.Split, r.Counters.Has(translate.DropTooBig):
		// The route has the MTU that leaves room to translate, so the kernel
		// fragments a packet that is too big, or tells its source.
		mark = c.LocatorMark(r.Via)
		for _, counter := range []translate.Counter{translate.DropTooBig, translate.Fragmented} {
			if r.Counters.Has(counter) {
				c.Count(counter, 1)
			}
		}
		if mark != 0 && r.Counters.Has(translate.Restored) {
			mark |= kernel.MarkRestored
		}
		return mark, translate.DropLocatorNotByCore
	}
	for counter := range r.Counters.All() {
		if counter != translate.Restored && counter != translate.ICMPRewritten && counter != translate.MSSClamped {
			reason = counter
		}
	}
	return 0, reason
}

func (c *chooser) drop(reason translate.Counter, packets int) answer {
	c.Count(reason, packets)
	if reason == translate.DropNoLocatorRoute || reason == translate.DropBackToCore {
		return answer{mark: kernel.MarkUnreachable} // The kernel tells the source.
	}
	return answer{}
}

package carrier

import (
	"errors"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

func (c *Carrier) architectureOf(frame []byte) *architecture {
	at := slices.IndexFunc(c.architectures, func(a *architecture) bool { return a.EtherType == etherType(frame) })
	if at >= 0 {
		return c.architectures[at]
	}
	return nil
}

func (c *Carrier) fromEdge(p *port, frame []byte, now time.Time) {
	switch a := c.architectureOf(frame); {
	case isBeacon(frame):
		if p.socket != nil {
			c.takeBeacon(p, frame, now)
		}
	case a == nil: // somebody's real loopback test
	case p.standby[a]:
		c.counters.count(passStandby)
	case len(frame) > maxFrame:
		c.counters.count(dropTooBig)
	default:
		name, follows, drop := a.nameOf(frame, p.slot, now)
		switch f := (heldFrame{qualifiedName: qualifiedName{a, name}, data: frame, port: p.slot, follows: follows, at: now}); {
		case drop != none:
			c.counters.count(drop)
		case c.forward(f):
		case c.hold.add(f):
			c.counters.count(held)
			c.reportMisses()
		default:
			c.counters.count(dropHoldFull)
		}
	}
}

// forward sends a copy to each box that wants a frame. It reports whether the frame's
// name is known.
func (c *Carrier) forward(f heldFrame) bool {
	g, known := c.groups[f.qualifiedName]
	c.counters[dropUnreachable].Add(uint64(g.missing))
	for _, box := range g.boxes {
		switch {
		case box.Name == c.hello.Name:
			if !c.deliver(f.architecture, f.data, f.port) && len(g.boxes) == 1 {
				c.counters.count(dropNoPort)
			}
		case c.reachable(box.Address):
			c.countSend(sent, sendGRE(c.core, f.data, c.hello.Address, box.Address, box.Key))
		default:
			c.counters.count(dropUnreachable)
		}
	}
	return known
}

// fromCore never sends a frame back into the core.
func (c *Carrier) fromCore(t tunneled) {
	switch a := c.architectureOf(t.frame); {
	case !c.coreLinks[t.link]:
		c.counters.count(dropNotFromCore)
	// A host behind another box also reaches a core port, and can forge a source.
	case t.key != c.hello.Key || !c.senders[t.source]:
		c.counters.count(dropStranger)
	case a == nil:
		c.counters.count(dropMalformed)
	case c.deliver(a, t.frame, -1):
	case slices.ContainsFunc(c.ports, func(p *port) bool { return p.standby[a] }):
		c.counters.count(passStandby)
	default:
		c.counters.count(dropNoPort)
	}
}

// deliver writes a frame to every edge port except the one that it came from, and
// reports whether there was such a port.
func (c *Carrier) deliver(a *architecture, frame []byte, from int) (written bool) {
	for _, p := range c.ports {
		if p.slot != from && p.socket != nil && !p.standby[a] {
			written = true
			c.countSend(delivered, p.write(frame))
		}
	}
	return written
}

func (c *Carrier) countSend(success counter, err error) {
	switch {
	case err == nil:
		c.counters.count(success)
	case errors.Is(err, unix.EMSGSIZE):
		c.counters.count(dropTooBig)
	default:
		c.counters.count(dropSendFailed)
	}
}

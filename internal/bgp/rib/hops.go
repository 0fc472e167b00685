package rib

import (
	"iter"
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/internal/compact"
)

// Verdict says whether a next hop is reachable (RFC 4271 §9.1.2.1).
type Verdict uint8

const (
	// Reachable also applies to every next hop that nothing is known about.
	Reachable Verdict = iota
	// Unseen is a next hop that no box has a route to, which makes it useless as
	// an exit. The core's routers may still reach a customer there.
	Unseen
	// Unresolved is a next hop that the network has no route to.
	Unresolved
	// Discarding is a next hop that resolves to a discard route.
	Discarding
)

// HopState is what the boxes have found out about a next hop.
type HopState struct {
	Verdict Verdict
	// Edge is set if it is behind a box's edge port.
	Edge bool
}

// lostTime is how long Lost reports an exit. That is longer than it takes to withdraw
// the exit's routes from every box.
const lostTime = 10 * time.Minute

type hops struct {
	byID   compact.Registry[hop]
	byAddr map[netip.Addr]*hop
	last   *hop
	states map[netip.Addr]HopState
	// version rises whenever a next hop of learned paths is added or removed.
	version uint64
	// neighborsVersion rises whenever a next hop gains or loses a neighboring AS.
	neighborsVersion uint64
	// lost are the exits that only dead sources offered, and since when.
	lost map[netip.Addr]time.Time
}

type hop struct {
	addr netip.Addr
	id   uint32
	HopState
	// These count the attribute records with this next hop: all of them, the learned
	// ones, those of Internet routes, those of Internet routes whose source is not dead,
	// and those with MayLeave.
	records, learned, internet, live, mayLeave int
	recheck                                    bool
	// neighbors counts the records of Internet routes by the first AS of their path.
	neighbors map[uint32]int
}

func newHops() hops {
	return hops{byAddr: map[netip.Addr]*hop{}, lost: map[netip.Addr]time.Time{}}
}

func (h *hop) isExit() bool { return h.internet > 0 || h.Edge }

func (hs *hops) at(a netip.Addr) *hop {
	if hs.last == nil || hs.last.addr != a {
		hs.last = hs.byAddr[a]
		if hs.last == nil {
			hs.last = &hop{addr: a, HopState: hs.states[a]}
			hs.last.id, hs.byAddr[a] = hs.byID.Add(hs.last), hs.last
		}
	}
	return hs.last
}

func (t *Table) countHop(r *record, from *Source, by int) {
	hs := &t.hops
	h := hs.byID.At(r.hop)
	wasExit := h.isExit()
	if from.Audience == 0 {
		h.learned += by
		if h.learned == 0 || h.learned == by {
			hs.version++
		}
	}
	switch {
	case r.class&MayLeave != 0:
		h.mayLeave += by
	case from.Audience == 0 && r.class&(Own|Discarded|OnlyDiscard) == 0:
		if from.exits == nil {
			from.exits = map[*hop]int{}
		}
		from.exits[h] += by
		if from.exits[h] == 0 {
			delete(from.exits, h)
		}
		h.internet += by
		hs.countNeighbor(h, r.firstAS, by)
		if !from.dead {
			h.live += by
		}
		if by > 0 && len(hs.lost) > 0 {
			delete(hs.lost, h.addr)
		}
	}
	if h.mayLeave > 0 && h.isExit() != wasExit {
		t.recheckHop(h)
	}
	h.records += by
	if h.records == 0 {
		delete(hs.byAddr, h.addr)
		hs.byID.Remove(h.id)
		hs.last = nil
	}
}

func (t *Table) recheckHop(h *hop) {
	h.recheck = true
	t.startSweep()
}

// Hop is the next hop of a learned path.
type Hop struct {
	Addr netip.Addr
	HopState
	// Exit is set if it is the next hop of an Internet route.
	Exit bool
}

// Hops yields the next hops of the learned paths, in no order.
func (t *Table) Hops() iter.Seq[Hop] {
	return func(yield func(Hop) bool) {
		for _, h := range t.hops.byAddr {
			if h.learned > 0 && !yield(Hop{h.addr, h.HopState, h.internet > 0}) {
				return
			}
		}
	}
}

// HopsVersion changes whenever Hops would yield other addresses.
func (t *Table) HopsVersion() uint64 { return t.hops.version }

// HopState returns what SetHops said of an address.
func (t *Table) HopState(a netip.Addr) HopState { return t.hops.states[a] }

// SetHops replaces what is known of next hops, and keeps the map. Work then
// finds the prefixes that this changes.
func (t *Table) SetHops(states map[netip.Addr]HopState) {
	t.hops.states = states
	for a, h := range t.hops.byAddr {
		verdict, wasExit := h.Verdict, h.isExit()
		h.HopState = states[a]
		if h.Verdict != verdict || h.mayLeave > 0 && h.isExit() != wasExit {
			t.recheckHop(h)
		}
	}
}

// Lost returns the exits that only a source that has been killed offered. They are
// known at once, long before their routes have been removed one by one.
func (t *Table) Lost(now time.Time) (exits []netip.Addr) {
	for exit, since := range t.hops.lost {
		if now.Sub(since) > lostTime {
			delete(t.hops.lost, exit)
		} else {
			exits = append(exits, exit)
		}
	}
	return exits
}

package rib

import (
	"iter"
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/internal/compact"
)

// Verdict says whether packets can get to a next hop (RFC 4271 §9.1.2.1).
type Verdict uint8

const (
	// Reachable is the verdict on every next hop of which nothing is known.
	Reachable Verdict = iota
	// Unseen is a next hop that no box has a route to, which makes it useless as
	// an exit. The core's routers may still reach a customer there.
	Unseen
	// Unresolved is one that the network has no route to.
	Unresolved
	// Discarding is one that leads to a discard route.
	Discarding
)

// HopState is what the boxes have found out about a next hop.
type HopState struct {
	Verdict Verdict
	// Edge is set if it is behind a box's edge port.
	Edge bool
}

// lostTime outlasts the withdrawal of a lost exit's routes from every box.
const lostTime = 10 * time.Minute

type hops struct {
	byID   compact.Registry[hop]
	byAddr map[netip.Addr]*hop
	last   *hop
	states map[netip.Addr]HopState
	// version rises whenever a next hop of learnt paths comes or goes.
	version uint64
	// lost are the exits that only dead sources offered, and since when.
	lost map[netip.Addr]time.Time
}

type hop struct {
	addr netip.Addr
	id   uint32
	HopState
	// These count records: all, those that were learnt, those of Internet routes,
	// those of the last whose source is not dead, and those with MayLeave.
	records, learnt, internet, live, mayLeave int
	redo                                      bool
}

func newHops() hops {
	return hops{byAddr: map[netip.Addr]*hop{}, lost: map[netip.Addr]time.Time{}}
}

func (h *hop) isExit() bool { return h.internet > 0 || h.Edge }

func (hs *hops) at(a netip.Addr) *hop {
	if hs.last == nil || hs.last.addr != a {
		if hs.last = hs.byAddr[a]; hs.last == nil {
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
		if h.learnt += by; h.learnt == 0 || h.learnt == by {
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
		if from.exits[h] += by; from.exits[h] == 0 {
			delete(from.exits, h)
		}
		if h.internet += by; !from.dead {
			h.live += by
		}
		if by > 0 && len(hs.lost) > 0 {
			delete(hs.lost, h.addr)
		}
	}
	if h.mayLeave > 0 && h.isExit() != wasExit {
		t.redoHop(h)
	}
	if h.records += by; h.records == 0 {
		delete(hs.byAddr, h.addr)
		hs.byID.Remove(h.id)
		hs.last = nil
	}
}

func (t *Table) redoHop(h *hop) {
	h.redo = true
	t.startSweep()
}

// Hop is the next hop of some learnt path.
type Hop struct {
	Addr netip.Addr
	HopState
	// Exit is set if Internet routes have it.
	Exit bool
}

// Hops yields the next hops of the learnt paths, in no order.
func (t *Table) Hops() iter.Seq[Hop] {
	return func(yield func(Hop) bool) {
		for _, h := range t.hops.byAddr {
			if h.learnt > 0 && !yield(Hop{h.addr, h.HopState, h.internet > 0}) {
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
		if h.HopState = states[a]; h.Verdict != verdict || h.mayLeave > 0 && h.isExit() != wasExit {
			t.redoHop(h)
		}
	}
}

// Lost returns the exits that went with a source. They are known at once, long
// before their routes have been removed one by one.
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

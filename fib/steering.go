package fib

import (
	"maps"
	"net/netip"
)

// Steering reorders the exits that a prefix offers. It never adds one, and a
// prefix whose every exit is down or drained still uses the best of them.
type Steering struct {
	// Down exits come last, and Drained ones next to last.
	Down, Drained map[netip.Addr]bool
	// Failed exits are those that the table's owner has itself seen fail. They come
	// after even the Down ones, of which it has only been told.
	Failed map[netip.Addr]bool
	// Among the other exits a pinned one comes first, and a prefix's pin comes before
	// its origin's. The origin is that of the prefix's best offer. A pinned prefix uses
	// no set.
	PrefixPins map[netip.Prefix]netip.Addr
	OriginPins map[uint32]netip.Addr
}

// exitState is what steering says of one exit.
type exitState struct{ down, drained, failed bool }

func (s *Steering) stateOf(exit netip.Addr) exitState {
	return exitState{s.Down[exit], s.Drained[exit], s.Failed[exit]}
}

func (s exitState) usable() bool { return s == exitState{} }

// choice is the result of steering one list of offers.
type choice struct {
	best offer
	// backup is the exit that would be used without the best one.
	backup exitID
	// among are the offers that best may be tied with. There are none if best is pinned,
	// down or drained.
	among []offer
	// diverted is set if an offer has failed that the route server may still prefer, or
	// may prefer again before this box sees it recover.
	diverted bool
}

func (t *Table) choose(s *Steering, offers []offer, pin netip.Addr) (c choice) {
	if len(offers) == 1 {
		return choice{best: offers[0]}
	}
	const (
		notOriginPin = 1 << iota
		notPrefixPin
		drained
		down
		failed
		worst
	)
	bestCost, backupCost, failedAhead := worst, worst, false
	originPin := s.OriginPins[offers[0].origin]
	for _, o := range offers {
		e := t.exit(o.exit)
		state := e.exitState
		if s != &t.steering {
			state = s.stateOf(e.address)
		}
		c.diverted = c.diverted || state.failed && !state.down
		cost := weightIf(state.failed, failed) + weightIf(state.down && !state.failed, down) + weightIf(state.drained, drained) +
			weightIf(e.address != pin, notPrefixPin) + weightIf(e.address != originPin, notOriginPin)
		if cost < bestCost {
			c.best, c.backup, bestCost, backupCost = o, c.best.exit, cost, bestCost
			c.diverted = c.diverted || failedAhead
		} else if cost < backupCost {
			c.backup, backupCost = o.exit, cost
		}
		failedAhead = failedAhead || state.failed
	}
	if bestCost == notPrefixPin+notOriginPin {
		c.among = offers
	}
	return c
}

// weightIf returns weight if the condition holds, and otherwise 0.
func weightIf(is bool, weight int) int {
	if is {
		return weight
	}
	return 0
}

// Steer replaces the steering, and keeps its maps. The work depends on the
// number of targets, not of prefixes.
func (t *Table) Steer(s Steering) {
	old := t.steering
	t.steering = s
	t.steered++
	exitsChanged := false
	for a, e := range t.exits {
		state := s.stateOf(a)
		exitsChanged = exitsChanged || e.exitState != state
		e.exitState = state
	}
	if exitsChanged {
		t.pending.setsChanged = true
		t.reassign()
	}
	if exitsChanged || !maps.Equal(old.OriginPins, s.OriginPins) {
		for g := range t.steerable() {
			t.resteer(g)
		}
	}
	for _, pins := range []map[netip.Prefix]netip.Addr{old.PrefixPins, s.PrefixPins} {
		for p := range pins {
			id := t.learnt.get(p)
			if id != 0 && t.group(id).steerable() {
				t.Apply(Route{Prefix: p, Offers: t.entry(p, id, false, nil).Offers})
			}
		}
	}
}

func (t *Table) resteer(g *group) {
	offers, pin := t.offersOf(g)
	c := t.choose(&t.steering, offers, t.address(pin))
	switch tied := c.among != nil && c.best.tie != 0; {
	case c.best.exit != g.exit || tied != (g.set != 0):
		t.count(g, -int(g.prefixes))
		t.applyChoice(g, c)
		t.count(g, int(g.prefixes))
	case c.backup == g.backup && c.diverted == g.diverted:
		return
	}
	g.backup, g.diverted = c.backup, c.diverted
	t.noteTarget(g)
}

// Steering returns the steering in force, whose maps must not be changed, and a
// serial number that grows whenever it is replaced.
func (t *Table) Steering() (s Steering, serial uint64) { return t.steering, t.steered }

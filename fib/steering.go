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
	// Among the others a pinned exit comes first, a prefix's pin before its
	// origin's. The origin is that of the prefix's best offer. A prefix that
	// follows a pin uses no set.
	PrefixPins map[netip.Prefix]netip.Addr
	OriginPins map[uint32]netip.Addr
}

// choice is what steering makes of a list of offers.
type choice struct {
	best offer
	// backup is the exit that would be next.
	backup exitID
	// among are the offers that best may be tied with: none if it is pinned, or
	// merely the least bad.
	among []offer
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
		worst
	)
	bestCost, backupCost := worst, worst
	originPin := s.OriginPins[offers[0].origin]
	for _, o := range offers {
		e := t.exit(o.exit)
		isDown, isDrained := e.down, e.drained
		if s != &t.steering {
			isDown, isDrained = s.Down[e.address], s.Drained[e.address]
		}
		cost := weigh(isDown, down) + weigh(isDrained, drained) + weigh(e.address != pin, notPrefixPin) + weigh(e.address != originPin, notOriginPin)
		if cost < bestCost {
			c.best, c.backup, bestCost, backupCost = o, c.best.exit, cost, bestCost
		} else if cost < backupCost {
			c.backup, backupCost = o.exit, cost
		}
	}
	if bestCost == notPrefixPin+notOriginPin {
		c.among = offers
	}
	return c
}

func weigh(is bool, weight int) int {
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
	exitsChanged := false
	for a, e := range t.exits {
		exitsChanged = exitsChanged || e.down != s.Down[a] || e.drained != s.Drained[a]
		e.down, e.drained = s.Down[a], s.Drained[a]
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
			if id := t.learnt.get(p); id != 0 && t.group(id).steerable() {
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
		t.follow(g, c)
		t.count(g, int(g.prefixes))
	case c.backup == g.backup:
		return
	}
	g.backup = c.backup
	t.noteTarget(g)
}

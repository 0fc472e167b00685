package fib

import (
	"net/netip"
	"slices"
)

// set is two or more exits that some prefix is tied among, or that a locator
// was announced for. Steering does not change what a prefix's set is, only
// which members are used, so losing one rewrites no prefix.
type set struct {
	id      SetID
	key     string
	members []*exit // in address order
	holds   int     // by groups and locators
	// tied counts the prefixes whose best offers it is, and prefixes those that
	// would use it after steering; byBest splits the latter by their best exit.
	tied, prefixes int
	byBest         map[exitID]int
	// locators are those announced for it: two for a moment, while a collision
	// moves it. Boxes use locator.
	locators []netip.Addr
	locator  netip.Addr
}

func (t *Table) set(id SetID) *set { return t.setsByID.At(uint32(id)) }

func (s *set) usable() []*exit {
	return slices.DeleteFunc(slices.Clone(s.members), func(e *exit) bool { return !e.usable() })
}

func addresses(exits []*exit) []netip.Addr {
	out := make([]netip.Addr, len(exits))
	for i, e := range exits {
		out[i] = e.address
	}
	return out
}

// tieOf returns the set of the offers that are tied with one, or 0.
func (t *Table) tieOf(offers []offer, with offer) SetID {
	if with.tie == 0 {
		return 0
	}
	members := make([]*exit, 0, 8)
	for _, o := range offers {
		if o.tie == with.tie {
			members = append(members, t.exit(o.exit))
		}
	}
	if len(members) < 2 {
		return 0
	}
	return t.setOf(members)
}

// setOf returns the ID of a set. A new one lasts until its last release.
func (t *Table) setOf(members []*exit) SetID {
	slices.SortFunc(members, func(a, b *exit) int { return a.address.Compare(b.address) })
	key := make([]byte, 0, 64)
	for _, e := range members {
		key = order.AppendUint32(key, uint32(e.id))
	}
	s := t.sets[string(key)]
	if s == nil {
		s = &set{key: string(key), members: slices.Clone(members), byBest: map[exitID]int{}}
		s.id, t.sets[s.key] = SetID(t.setsByID.Add(s)), s
		for _, e := range members {
			t.hold(e.id, 1)
		}
	}
	return s.id
}

func (t *Table) holdSet(id SetID, by int) {
	if id == 0 {
		return
	}
	s := t.set(id)
	if s.holds += by; s.holds > 0 {
		return
	}
	for _, e := range s.members {
		t.hold(e.id, -1)
	}
	delete(t.sets, s.key)
	t.setsByID.Remove(uint32(id))
}

func (t *Table) pointSet(field *SetID, to SetID) {
	t.holdSet(to, 1)
	t.holdSet(*field, -1)
	*field = to
}

func (t *Table) countInSet(s *set, best exitID, by int) {
	s.prefixes += by
	s.byBest[best] += by
	if s.prefixes != 0 && s.prefixes != by {
		return
	}
	t.pending.setsChanged = true
	if t.core != nil && t.core.Sets {
		t.core.exitsChanged = true
	}
}

// setInUse returns a group's set if boxes have been told of that. Until then
// the group goes by its best exit, as it does with no sets at all.
func (t *Table) setInUse(g *group) *set {
	if g.set != 0 && t.set(g.set).locator.IsValid() {
		return t.set(g.set)
	}
	return nil
}

// tellSet adds a locator to its set, or with a by of -1 takes it off.
func (t *Table) tellSet(r LocatorRoute, by int) {
	if r.Set == nil {
		return
	}
	members := make([]*exit, len(r.Set.Members))
	for i, a := range r.Set.Members {
		members[i] = t.exit(t.exitAt(a))
	}
	s := t.set(t.setOf(members))
	if by > 0 {
		s.locators = append(s.locators, r.Locator)
	} else {
		i := slices.Index(s.locators, r.Locator)
		s.locators = slices.Delete(s.locators, i, i+1)
	}
	if s.locator = (netip.Addr{}); len(s.locators) > 0 {
		s.locator = slices.MaxFunc(s.locators, netip.Addr.Compare)
	}
	t.pending.setsChanged = true
	t.holdSet(s.id, by)
}

// openLocator returns a set's locator if packets may be sent to it: if the core
// leads it to usable members only. So a box leaves a lost member as soon as it
// hears of the loss, without waiting for the core.
func (t *Table) openLocator(s *set) netip.Addr {
	paths := t.special[s.locator].Set.Paths
	if len(paths) == 0 || slices.ContainsFunc(paths, func(a netip.Addr) bool { return !t.steering.stateOf(a).usable() }) {
		return netip.Addr{}
	}
	return s.locator
}

// Ties counts the prefixes whose best exits are tied.
type Ties struct {
	// Prefixes and Sets, the distinct ones among them, do not depend on options
	// or steering.
	Prefixes, Sets int
	// LeftOut counts the prefixes whose sets did not fit MaxRoutes at the last CoreChanges.
	LeftOut int
}

// Ties returns how much of the table is tied.
func (t *Table) Ties() (ties Ties) {
	for _, s := range t.sets {
		ties.Prefixes += s.tied
		ties.Sets += min(s.tied, 1)
		if t.core != nil && t.core.leftOut[s] {
			ties.LeftOut += s.prefixes
		}
	}
	return ties
}

// SetOf returns the set whose announced locator an address is, or nil.
func (t *Table) SetOf(locator netip.Addr) *Set { return t.special[locator].Set }

// Ways returns the exits that a current target's packets may leave by: the
// members of its set that are in use, or else its one exit, if it has any.
func (t *Table) Ways(target Target) []netip.Addr {
	switch {
	case target.Set != 0:
		return addresses(t.set(target.Set).usable())
	case target.Exit.IsValid():
		return []netip.Addr{target.Exit}
	}
	return nil
}

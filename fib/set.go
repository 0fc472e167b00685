package fib

import (
	"net/netip"
	"slices"
)

// set is two or more exits that tie for some prefix, or that a set locator was
// announced for. Steering changes only which members are used, not a prefix's set, so
// losing a member rewrites no prefix.
type set struct {
	id      SetID
	key     string
	members []*exit // in address order
	refs    int     // by groups and locators
	// tied counts the prefixes whose best offers form this set, and prefixes those that
	// use it after steering. byBest splits the latter by their best exit.
	tied, prefixes int
	byBest         map[exitID]int
	// locators are those announced for the set, briefly two while a collision moves it.
	// locator is the one that boxes use.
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

// tieOf returns the set of the offers that are tied with the given offer, or 0.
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

// setOf returns the ID of a set, which it creates if necessary. The set is removed
// when its last reference is dropped.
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
			t.refExit(e.id, 1)
		}
	}
	return s.id
}

func (t *Table) refSet(id SetID, by int) {
	if id == 0 {
		return
	}
	s := t.set(id)
	s.refs += by
	if s.refs > 0 {
		return
	}
	for _, e := range s.members {
		t.refExit(e.id, -1)
	}
	delete(t.sets, s.key)
	t.setsByID.Remove(uint32(id))
}

func (t *Table) pointSet(field *SetID, to SetID) {
	t.refSet(to, 1)
	t.refSet(*field, -1)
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

// setInUse returns a group's set if the set has a locator, or else nil. Until then the
// group uses its best exit.
func (t *Table) setInUse(g *group) *set {
	if g.set != 0 && t.set(g.set).locator.IsValid() {
		return t.set(g.set)
	}
	return nil
}

// updateSetLocator adds a locator to its set, or removes it if by is -1.
func (t *Table) updateSetLocator(r LocatorRoute, by int) {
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
	s.locator = (netip.Addr{})
	if len(s.locators) > 0 {
		s.locator = slices.MaxFunc(s.locators, netip.Addr.Compare)
	}
	t.pending.setsChanged = true
	t.refSet(s.id, by)
}

// openLocator returns a set's locator if the core routes it only to usable members,
// and otherwise no address. A box therefore stops using a failed member as soon as it
// hears of the failure, without waiting for the core.
func (t *Table) openLocator(s *set) netip.Addr {
	paths := t.special[s.locator].Set.Paths
	if len(paths) == 0 || slices.ContainsFunc(paths, func(a netip.Addr) bool { return !t.steering.stateOf(a).usable() }) {
		return netip.Addr{}
	}
	return s.locator
}

// Ties counts the prefixes whose best exits are tied.
type Ties struct {
	// Prefixes counts them, and Sets counts their distinct sets. Neither depends on
	// options or steering.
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

// SetOf returns the set that an announced locator leads to, or nil.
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

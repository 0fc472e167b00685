package fib

import (
	"net/netip"
	"slices"
)

// pending is what has changed since the last call of Changes.
type pending struct {
	exits       map[netip.Addr]bool
	setsChanged bool
	targets     []TargetID
	prefixes    []PrefixChange
	ended       []TargetID
	// installed is each exit's locator as the datapath has it, and installedSets are the
	// sets as the datapath has them.
	installed     map[netip.Addr]netip.Addr
	installedSets map[SetID]SetChange
}

func (t *Table) noteExit(e netip.Addr) {
	if !t.record {
		return
	}
	if t.pending.exits == nil {
		t.pending.exits = map[netip.Addr]bool{}
	}
	t.pending.exits[e] = true
}

func (t *Table) noteTarget(g *group) {
	if t.record && !g.noted {
		g.noted = true
		t.pending.targets = append(t.pending.targets, g.id)
	}
}

func (t *Table) notePrefix(p netip.Prefix, id TargetID) {
	c := PrefixChange{Prefix: p, ID: id}
	if id == 0 {
		var cover netip.Prefix
		cover, c.ID, _ = t.longest(p)
		c.Removed, c.CoverBits = true, uint8(max(cover.Bits(), 0))
	}
	t.pending.prefixes = append(t.pending.prefixes, c)
}

// Changes returns what a datapath must do to catch up, for a table made with
// Record. The result is valid until the table next changes.
func (t *Table) Changes() Changes {
	p := &t.pending
	c := Changes{Prefixes: p.prefixes}
	if p.setsChanged {
		t.setChanges(&c)
	}
	// Prefixes still point briefly at a target that was added and removed within this
	// step, so the datapath needs that target's exits too.
	transient := map[netip.Addr]bool{}
	c.Targets = slices.Grow(c.Targets, len(p.targets))
	for _, id := range p.targets {
		g := t.group(id)
		g.noted = false
		target := t.target(g)
		exits := t.alternates(g)
		if exits != nil {
			c.Alternates = append(c.Alternates, Alternates{id, exits})
		}
		c.Targets = append(c.Targets, TargetChange{id, target})
		if g.prefixes == 0 {
			transient[target.Exit], transient[target.Backup] = true, true
		}
	}
	for e := range p.exits {
		old, known := p.installed[e]
		now, offered := t.ExitLocator(e), t.Offered(e)
		if (offered || transient[e]) && !known || offered && old != now {
			c.Exits = append(c.Exits, ExitChange{e, now})
			p.installed[e], known = now, true
		}
		if known && !offered {
			c.GoneExits = append(c.GoneExits, e)
			delete(p.installed, e)
		}
	}
	for _, id := range p.ended {
		g := t.group(id)
		g.ended = false
		if g.prefixes == 0 {
			c.Freed = append(c.Freed, id)
			t.free(g)
		}
	}
	p.exits, p.targets, p.prefixes, p.ended = nil, p.targets[:0], p.prefixes[:0], p.ended[:0]
	return c
}

func (t *Table) alternates(g *group) (exits []netip.Addr) {
	if g.backup == 0 || !g.steerable() {
		return nil
	}
	offers, _ := t.offersOf(g)
	for _, o := range offers {
		if o.exit != g.exit && o.exit != g.backup {
			exits = append(slices.Grow(exits, len(offers)-2-len(exits)), t.address(o.exit))
		}
	}
	return exits
}

// setChanges compares every set with the datapath's copy, which is cheap because sets
// are few. It marks the targets of each added or removed set as changed.
func (t *Table) setChanges(c *Changes) {
	p := &t.pending
	now, addedOrRemoved := map[SetID]SetChange{}, map[SetID]bool{}
	for _, s := range t.sets {
		if !s.locator.IsValid() || s.prefixes == 0 {
			continue
		}
		change := SetChange{s.id, t.openLocator(s), addresses(s.usable())}
		old, known := p.installedSets[s.id]
		now[s.id] = change
		if !known || old.Locator != change.Locator || !slices.Equal(old.Members, change.Members) {
			c.Sets = append(c.Sets, change)
		}
		if !known {
			// This reference keeps the ID from being reused until the datapath has removed
			// the set.
			addedOrRemoved[s.id] = true
			t.refSet(s.id, 1)
		}
	}
	for id := range p.installedSets {
		if _, stays := now[id]; !stays {
			c.GoneSets, addedOrRemoved[id] = append(c.GoneSets, id), true
			t.refSet(id, -1)
		}
	}
	p.installedSets, p.setsChanged = now, false
	if len(addedOrRemoved) == 0 {
		return
	}
	for g := range t.steerable() {
		if g.set != 0 && addedOrRemoved[g.set] {
			t.noteTarget(g)
		}
	}
}

// Empty reports whether there is nothing to do.
func (c Changes) Empty() bool {
	return len(c.Exits)+len(c.Sets)+len(c.Targets)+len(c.Prefixes)+len(c.Freed)+len(c.GoneSets)+len(c.GoneExits) == 0
}

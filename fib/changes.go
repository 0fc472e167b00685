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
	// told is each exit's locator as the datapath has it, and toldSets its sets.
	told     map[netip.Addr]netip.Addr
	toldSets map[SetID]SetChange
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
	// A target that came and went within the step is still pointed at for a
	// moment, so its exits must be there too.
	passing := map[netip.Addr]bool{}
	c.Targets = slices.Grow(c.Targets, len(p.targets))
	for _, id := range p.targets {
		g := t.group(id)
		g.noted = false
		target := t.target(g)
		if exits := t.alternates(g); exits != nil {
			c.Alternates = append(c.Alternates, Alternates{id, exits})
		}
		if c.Targets = append(c.Targets, TargetChange{id, target}); g.prefixes == 0 {
			passing[target.Exit], passing[target.Backup] = true, true
		}
	}
	for e := range p.exits {
		old, known := p.told[e]
		now, offered := t.ExitLocator(e), t.Offered(e)
		if (offered || passing[e]) && !known || offered && old != now {
			c.Exits = append(c.Exits, ExitChange{e, now})
			p.told[e], known = now, true
		}
		if known && !offered {
			c.GoneExits = append(c.GoneExits, e)
			delete(p.told, e)
		}
	}
	for _, id := range p.ended {
		g := t.group(id)
		if g.ended = false; g.prefixes == 0 {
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

// setChanges compares all sets with the datapath's, since they are few, and
// notes the targets of those that it gains or loses.
func (t *Table) setChanges(c *Changes) {
	p := &t.pending
	now, turned := map[SetID]SetChange{}, map[SetID]bool{}
	for _, s := range t.sets {
		if !s.locator.IsValid() || s.prefixes == 0 {
			continue
		}
		change := SetChange{s.id, t.openLocator(s), addresses(s.usable())}
		old, known := p.toldSets[s.id]
		if now[s.id] = change; !known || old.Locator != change.Locator || !slices.Equal(old.Members, change.Members) {
			c.Sets = append(c.Sets, change)
		}
		if !known {
			// The hold keeps its ID from another set until the datapath has lost it.
			turned[s.id] = true
			t.holdSet(s.id, 1)
		}
	}
	for id := range p.toldSets {
		if _, stays := now[id]; !stays {
			c.GoneSets, turned[id] = append(c.GoneSets, id), true
			t.holdSet(id, -1)
		}
	}
	if p.toldSets, p.setsChanged = now, false; len(turned) == 0 {
		return
	}
	for g := range t.steerable() {
		if g.set != 0 && turned[g.set] {
			t.noteTarget(g)
		}
	}
}

// Empty reports whether there is nothing to do.
func (c Changes) Empty() bool {
	return len(c.Exits)+len(c.Sets)+len(c.Targets)+len(c.Prefixes)+len(c.Freed)+len(c.GoneSets)+len(c.GoneExits) == 0
}

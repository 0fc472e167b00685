package fib

import "net/netip"

// pending is what has changed since the last call of Changes.
type pending struct {
	exits    map[netip.Addr]bool
	targets  []*group
	prefixes []PrefixChange
	ended    []TargetID
	// told is each exit's locator as the datapath has it.
	told map[netip.Addr]netip.Addr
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
		t.pending.targets = append(t.pending.targets, g)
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
	c := Changes{Prefixes: p.prefixes, Freed: p.ended}
	if p.told == nil {
		p.told = map[netip.Addr]netip.Addr{}
	}
	// A target that came and went within the step is still pointed at for a
	// moment, so its exits must be there too.
	passing := map[netip.Addr]bool{}
	for _, g := range p.targets {
		g.noted = false
		c.Targets = append(c.Targets, TargetChange{g.id, t.target(g)})
		if g.prefixes == 0 {
			passing[g.best.Exit], passing[g.backup] = true, true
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
		t.free(id)
	}
	clear(p.targets)
	p.exits, p.targets, p.prefixes, p.ended = nil, p.targets[:0], p.prefixes[:0], p.ended[:0]
	return c
}

// Empty reports whether there is nothing to do.
func (c Changes) Empty() bool {
	return len(c.Exits)+len(c.Sets)+len(c.Targets)+len(c.Prefixes)+len(c.Freed)+len(c.GoneSets)+len(c.GoneExits) == 0
}

package fib

import "iter"

// origin is an AS that a group or a locator refers to. AS 0 stands for none.
type origin struct {
	asn, id uint32
	// first is the head of the list of the groups with this origin.
	first TargetID
	// announced is the exit that its locator leads to, according to SetLocator.
	announced exitID

	// The remaining fields are as of the last CoreChanges. wanted is the best exit for
	// its locator. route is the same, or 0 if MaxRoutes leaves the locator out.
	wanted, route exitID
	prefixes      int32
	slot          int32 // its place in its side of the ranking
	side          side
	changed       bool
}

func (t *Table) origin(id uint32) *origin { return t.origins.At(id) }

// findOrigin returns nil for an AS that nothing refers to.
func (t *Table) findOrigin(asn uint32) *origin {
	id := t.byASN[asn]
	if id != 0 {
		return t.origin(id)
	}
	return nil
}

// originOf returns an origin, which it creates if necessary. The origin lasts until
// freeIfUnused removes it.
func (t *Table) originOf(asn uint32) *origin {
	o := t.findOrigin(asn)
	if o == nil {
		id := t.originNumbers.Take()
		o = t.origins.Reach(id)
		*o, t.byASN[asn] = origin{asn: asn, id: id}, id
	}
	return o
}

func (t *Table) freeIfUnused(o *origin) {
	if o.id != 0 && o.first == 0 && o.announced|o.wanted|o.route == 0 && !o.changed {
		delete(t.byASN, o.asn)
		t.originNumbers.Return(o.id)
		*o = origin{}
	}
}

func (t *Table) allOrigins() iter.Seq[*origin] {
	return func(yield func(*origin) bool) {
		for id := range t.originNumbers.Last() {
			o := t.origin(id + 1)
			if o.id != 0 && !yield(o) {
				return
			}
		}
	}
}

func (t *Table) groupsOf(o *origin) iter.Seq[*group] {
	return func(yield func(*group) bool) {
		for id := o.first; id != 0 && yield(t.group(id)); {
			id = t.group(id).next
		}
	}
}

func (t *Table) linkToOrigin(g *group, asn uint32) {
	o := t.originOf(asn)
	if o.first != 0 {
		t.group(o.first).previous = g.id
	} else if asn != 0 {
		t.originsInUse++
	}
	g.touched = 0
	g.asn, g.origin, g.previous, g.next, o.first = asn, o.id, 0, o.first, g.id
}

func (t *Table) unlinkFromOrigin(g *group) {
	o := t.origin(g.origin)
	if g.next != 0 {
		t.group(g.next).previous = g.previous
	}
	if g.previous != 0 {
		t.group(g.previous).next = g.next
	} else {
		o.first = g.next
	}
	if o.first == 0 && o.asn != 0 {
		t.originsInUse--
	}
	g.origin = 0
	t.freeIfUnused(o)
}

// Origins returns how many ASes are the origin of a prefix.
func (t *Table) Origins() int { return t.originsInUse }

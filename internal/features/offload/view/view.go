// Package view reads a fib.Table as one router should follow it: each address
// either leaves by an exit on that router's own links, or belongs with the box.
// It does no I/O.
package view

import (
	"net/netip"
	"slices"

	"github.com/gaissmai/bart"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
)

// Limits are what the table alone does not tell.
type Limits struct {
	// Exits hold the exits on the router's own links.
	Exits []netip.Prefix
	// Avoided exits are left to the box, even where the table has no other.
	Avoided []netip.Addr
	// Native are our links and prefixes, beyond the table's native routes.
	Native []netip.Prefix
	// Filtered prefixes, and those of FilteredOrigins, must reach the box.
	Filtered        []netip.Prefix
	FilteredOrigins []uint32
}

// View is one router's view of one address family. It belongs to the goroutine
// that owns the table.
type View struct {
	table  *fib.Table
	limits Limits
	// masks has the prefixes that hold whatever longer ones say: those of the
	// limits, and the reserved ones. natives has the table's native routes.
	masks   *bart.Table[optimizer.Hop]
	natives bart.Lite
	// exits is indexed by hop. Hops stay as they are when the limits change.
	exits []netip.Addr
	hops  map[netip.Addr]optimizer.Hop
	// usable caches the hop of each exit under the current limits.
	usable map[netip.Addr]optimizer.Hop
}

// New returns a view of a table. Call Changed for each later change of the table.
func New(table *fib.Table, limits Limits) *View {
	v := &View{table: table, exits: make([]netip.Addr, optimizer.FirstExit), hops: map[netip.Addr]optimizer.Hop{}}
	for p, target := range table.Within(v.everything()) {
		if target.Native {
			v.natives.Insert(p)
		}
	}
	v.SetLimits(limits)
	return v
}

func (v *View) everything() netip.Prefix {
	return netip.PrefixFrom(v.table.Range().Prefix().Addr(), 0).Masked()
}

// SetLimits replaces the limits, and keeps their slices.
func (v *View) SetLimits(l Limits) {
	v.limits, v.masks, v.usable = l, new(bart.Table[optimizer.Hop]), map[netip.Addr]optimizer.Hop{}
	// A stricter kind comes later, and so replaces a weaker one of the same prefix.
	for _, p := range l.Filtered {
		v.masks.Insert(p, optimizer.Filtered)
	}
	for _, p := range l.Native {
		if p.Bits() > 0 {
			v.masks.Insert(p, optimizer.Native)
		}
	}
	for _, p := range append(slices.Clip(optimizer.Martians), v.table.Range().Prefix()) {
		v.masks.Insert(p, optimizer.Reserved)
	}
}

// Changed takes a route that the table has just been given.
func (v *View) Changed(r fib.Route) {
	if r.Native && !r.Discard && r.Prefix.Bits() > 0 {
		v.natives.Insert(r.Prefix)
	} else {
		v.natives.Delete(r.Prefix)
	}
}

// Hop returns the number of an exit, whether or not the router may use it.
func (v *View) Hop(exit netip.Addr) optimizer.Hop {
	if !exit.IsValid() {
		return optimizer.Box
	}
	if _, known := v.hops[exit]; !known {
		v.hops[exit], v.exits = optimizer.Hop(len(v.exits)), append(v.exits, exit)
	}
	return v.hops[exit]
}

// Address is the inverse of Hop. The address of the box is unset.
func (v *View) Address(h optimizer.Hop) netip.Addr { return v.exits[h] }

// hopOf leaves tied exits to the box, which shares the flows among them.
func (v *View) hopOf(target fib.Target) optimizer.Hop {
	exit := target.Exit
	switch {
	case slices.Contains(v.limits.FilteredOrigins, target.Origin):
		return optimizer.Box
	case target.Set != 0:
		ways := v.table.Ways(target)
		if len(ways) != 1 {
			return optimizer.Box
		}
		exit = ways[0]
	}
	hop, known := v.usable[exit]
	if !known {
		own := slices.ContainsFunc(v.limits.Exits, func(p netip.Prefix) bool { return p.Contains(exit) })
		if own && !slices.Contains(v.limits.Avoided, exit) {
			hop = v.Hop(exit)
		}
		v.usable[exit] = hop
	}
	return hop
}

// Snapshot is a copy of a view for the optimizer, which any goroutine may use.
type Snapshot struct {
	*optimizer.Table
	// block is the first byte of the addresses to copy next.
	block int
}

// Copy returns a whole snapshot.
func (v *View) Copy() *optimizer.Table {
	var s Snapshot
	for more := true; more; {
		more = v.CopyMore(&s)
	}
	return s.Table
}

// CopyMore adds some milliseconds' worth to a snapshot, which starts as the zero
// value. It reports whether there is more to add.
func (v *View) CopyMore(s *Snapshot) bool {
	const enough = 1 << 14
	if s.Table == nil {
		s.Table = optimizer.NewTable(v.table.Range().Prefix(), v.table.Len()+v.masks.Size()+v.natives.Size()+256)
		for p, hop := range v.masks.All() {
			s.Add(p, hop)
		}
		for p := range v.natives.All() {
			s.Add(p, optimizer.Native)
		}
	}
	for copied := 0; copied < enough && s.block < 256; s.block++ {
		bytes := v.everything().Addr().AsSlice()
		bytes[0] = byte(s.block)
		first, _ := netip.AddrFromSlice(bytes)
		block := netip.PrefixFrom(first, 8)
		for p, target := range v.table.Within(block) {
			if p.Bits() < block.Bits() {
				p = block
			}
			s.Add(p, v.hopOf(target))
			copied++
		}
	}
	return s.block < 256
}

// Serves reports whether p is a well-formed prefix of the view's family.
func (v *View) Serves(p netip.Prefix) bool {
	return p.IsValid() && p == p.Masked() && v.table.Range().Serves(p.Addr())
}

// Allows reports whether the router may be sent a route for p: one that is not at
// or inside a native prefix, and overlaps no reserved one.
func (v *View) Allows(p netip.Prefix) bool {
	for _, hop := range v.masks.Supernets(p) {
		if hop != optimizer.Filtered {
			return false
		}
	}
	for _, hop := range v.masks.Subnets(p) {
		if hop == optimizer.Reserved {
			return false
		}
	}
	return !v.natives.LookupPrefix(p)
}

// Uncounted returns a copy of the native and reserved prefixes. The router forwards
// to those by itself, so their traffic is no part of the share.
func (v *View) Uncounted() *bart.Lite {
	uncounted := v.natives.Clone()
	for p, hop := range v.masks.All() {
		if hop != optimizer.Filtered {
			uncounted.Insert(p)
		}
	}
	return uncounted
}

// Exit returns the router's exit that every address of p leaves by, or Box if
// there is no such exit.
func (v *View) Exit(p netip.Prefix) optimizer.Hop {
	if v.masks.OverlapsPrefix(p) || v.natives.OverlapsPrefix(p) {
		return optimizer.Box
	}
	s := sweep{next: p.Addr(), open: append(make([]span, 0, 8), span{Last(p), optimizer.Box})}
	for q, target := range v.table.Within(p) {
		if q.Bits() <= p.Bits() {
			s.open[0].hop = v.hopOf(target)
			continue
		}
		if !s.advance(q.Addr()) {
			return optimizer.Box
		}
		s.open = append(s.open, span{Last(q), v.hopOf(target)})
	}
	// The top of the address space is reserved, so there is always a next address.
	if !s.advance(Last(p).Next()) {
		return optimizer.Box
	}
	return s.exit
}

type span struct {
	last netip.Addr
	hop  optimizer.Hop
}

// sweep goes through nested prefixes in address order, and so sees past a prefix
// that longer ones hide completely.
type sweep struct {
	next netip.Addr
	open []span
	exit optimizer.Hop
}

// advance passes the addresses before to, and reports whether all so far have one exit.
func (s *sweep) advance(to netip.Addr) bool {
	for len(s.open) > 0 {
		top := s.open[len(s.open)-1]
		if top.last.Less(s.next) {
			s.open = s.open[:len(s.open)-1]
			continue
		}
		if s.next == to {
			break
		}
		if !top.hop.IsExit() || s.exit.IsExit() && s.exit != top.hop {
			return false
		}
		s.exit, s.next = top.hop, to
		if top.last.Less(to) {
			s.next = top.last.Next()
		}
	}
	return true
}

// Last returns the highest address of a prefix.
func Last(p netip.Prefix) netip.Addr {
	b, hostBits := p.Addr().As16(), p.Addr().BitLen()-p.Bits()
	for i := 15; hostBits > 0; i, hostBits = i-1, hostBits-8 {
		b[i] |= 0xff >> max(8-hostBits, 0)
	}
	if p.Addr().Is4() {
		return netip.AddrFrom16(b).Unmap()
	}
	return netip.AddrFrom16(b)
}

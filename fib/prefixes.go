package fib

import (
	"iter"
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/compact"
)

// Index numbers prefixes from 1. A Table can share the index of the RIB that feeds it,
// so that no prefix is stored twice.
type Index interface {
	// Find returns 0 for a prefix that nothing holds.
	Find(netip.Prefix) uint32
	// Hold returns a number that stays the prefix's until a matching Release.
	Hold(netip.Prefix) uint32
	Release(uint32)
	// All yields them in address order, a prefix before those inside it.
	All() iter.Seq2[uint32, netip.Prefix]
}

// prefixes maps prefixes to targets, with longest-match lookup.
type prefixes struct {
	index   Index
	targets compact.Column[TargetID]
	len     int
	// lengths counts the prefixes of each length, so that longest tries few.
	lengths [129]int32
}

// get returns 0 for a prefix that is not there.
func (m *prefixes) get(p netip.Prefix) TargetID { return m.targets.Get(m.index.Find(p.Masked())) }

// swap sets a prefix's target, or removes the prefix if id is 0, and returns the
// previous target.
func (m *prefixes) swap(p netip.Prefix, id TargetID) (old TargetID) {
	at := m.index.Find(p)
	switch old = m.targets.Get(at); {
	case old == id:
		return old
	case old == 0:
		at = m.index.Hold(p)
		m.len++
		m.lengths[p.Bits()]++
	case id == 0:
		m.index.Release(at)
		m.len--
		m.lengths[p.Bits()]--
	}
	*m.targets.Reach(at) = id
	return old
}

// longest returns the longest prefix that is or covers p.
func (m *prefixes) longest(p netip.Prefix) (netip.Prefix, TargetID) {
	for bits := p.Bits(); bits >= 0; bits-- {
		if m.lengths[bits] == 0 {
			continue
		}
		cover := netip.PrefixFrom(p.Addr(), bits).Masked()
		id := m.get(cover)
		if id != 0 {
			return cover, id
		}
	}
	return netip.Prefix{}, 0
}

func (m *prefixes) all() iter.Seq2[netip.Prefix, TargetID] {
	return func(yield func(netip.Prefix, TargetID) bool) {
		for at, p := range m.index.All() {
			id := m.targets.Get(at)
			if id != 0 && !yield(p, id) {
				return
			}
		}
	}
}

// inside is all for the prefixes that are longer than p and lie inside it. An
// index that cannot search for them is read from its start.
func (m *prefixes) inside(p netip.Prefix) iter.Seq2[netip.Prefix, TargetID] {
	return func(yield func(netip.Prefix, TargetID) bool) {
		candidates := m.index.All()
		if index, ok := m.index.(*compact.Index); ok {
			candidates = index.Inside(p)
		}
		for at, q := range candidates {
			id := m.targets.Get(at)
			if id != 0 && q.Bits() > p.Bits() && p.Contains(q.Addr()) && !yield(q, id) {
				return
			}
		}
	}
}

// batch is some prefixes and their targets.
type batch struct {
	prefixes []netip.Prefix
	ids      []uint32
}

// batches yields the same as all, in batches. A batch is valid until the next is
// yielded.
func (m *prefixes) batches() iter.Seq[batch] {
	return func(yield func(batch) bool) {
		var b batch
		for p, id := range m.all() {
			b.prefixes, b.ids = append(b.prefixes, p), append(b.ids, uint32(id))
			if len(b.ids) < compact.WarmSize {
				continue
			}
			if !yield(b) {
				return
			}
			b = batch{b.prefixes[:0], b.ids[:0]}
		}
		yield(b)
	}
}

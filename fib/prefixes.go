package fib

import (
	"iter"
	"net/netip"

	"github.com/gaissmai/bart"
)

// prefixes maps prefixes to targets, with longest-match lookup.
type prefixes struct {
	trie bart.Table[TargetID]
}

// get returns 0 for a prefix that is not there.
func (m *prefixes) get(p netip.Prefix) TargetID {
	id, _ := m.trie.Get(p)
	return id
}

// swap stores id, or removes the prefix if id is 0, and returns what it had.
func (m *prefixes) swap(p netip.Prefix, id TargetID) (old TargetID) {
	m.trie.Modify(p, func(had TargetID, _ bool) (TargetID, bool) {
		old = had
		return id, id == 0
	})
	return old
}

// longest returns the longest prefix that is or covers p.
func (m *prefixes) longest(p netip.Prefix) (netip.Prefix, TargetID) {
	match, id, _ := m.trie.LookupPrefixLPM(p)
	return match, id
}

func (m *prefixes) len() int                               { return m.trie.Size() }
func (m *prefixes) all() iter.Seq2[netip.Prefix, TargetID] { return m.trie.AllSorted() }

package flat

import (
	"net/netip"
	"sync/atomic"
)

// slots maps addresses to target indexes.
//
// A full table is some 15 million slots, so runs of them are written with
// plain stores, which are whole on every machine we run on, and are hidden
// from the race detector. What a slot points at is always published first.
type slots struct {
	blocks column[block]
	groups indexes
	// spilled counts the groups that are past the given memory.
	spilled atomic.Int64
}

func (s *slots) init(memory []block) {
	s.blocks.given = memory
	s.groups.next = firstGroup
}

// top returns the slot of an address's /24.
func (s *slots) top(a uint32) *slot { return &s.blocks.given[a>>16][byte(a>>8)] }

func (s *slots) fallback() *slot { return &s.blocks.given[defaultBlock][0] }

// used returns the flag of an address's /8.
func (s *slots) used(a uint32) *slot { return &s.blocks.given[usedBlock][a>>24] }

func (s *slots) markUsed(a uint32) {
	if flag := s.used(a); *flag == 0 {
		flag.publish(1)
	}
}

func (s *slots) lookup(a uint32) uint32 {
	var v slot
	if s.used(a).load() != 0 {
		v = s.top(a).load()
	}
	if v&isGroup != 0 {
		v = s.blocks.at(v.index())[byte(a)].load()
	}
	if v == 0 {
		v = s.fallback().load()
	}
	return v.index()
}

// set writes v over the addresses of p that no longer prefix claims. That adds
// p if v is its own slot, and removes it if v is that of the prefix around it.
func (s *slots) set(p netip.Prefix, v slot) {
	a, bits := number(p.Masked().Addr()), p.Bits()
	if bits == 0 {
		s.fallback().publish(v)
		return
	}
	if v.bits() == 0 {
		v = 0
	}
	for i := range uint32(1) << max(8-bits, 0) {
		s.markUsed(a + i<<24)
	}
	if bits > 24 {
		group := s.split(s.top(a))
		s.fill(group[byte(a):][:1<<(32-bits)], bits, v)
		if v.bits() <= 24 && !hasLong(group) {
			s.join(s.top(a), group[0])
		}
		return
	}
	for i := range uint32(1) << max(16-bits, 0) {
		s.fill(s.blocks.given[a>>16+i][byte(a>>8):][:1<<min(24-bits, 8)], bits, v)
	}
}

//go:norace
func (s *slots) fill(run []slot, bits int, v slot) {
	for i, old := range run {
		if old&isGroup != 0 {
			s.fill(s.blocks.at(old.index())[:], bits, v)
		} else if old.bits() <= bits {
			run[i] = v
		}
	}
}

func hasLong(group *block) bool {
	for _, v := range group {
		if v.bits() > 24 {
			return true
		}
	}
	return false
}

// split returns the group of a /24, and makes one if it has none.
func (s *slots) split(top *slot) *block {
	if *top&isGroup != 0 {
		return s.blocks.at(top.index())
	}
	i := s.groups.take()
	if int(i) >= len(s.blocks.given) {
		s.blocks.reach(i)
		s.spilled.Add(1)
	}
	group := s.blocks.at(i)
	s.fill(group[:], 32, *top)
	top.publish(isGroup | slot(i))
	return group
}

// join replaces a /24's group with one slot.
func (s *slots) join(top *slot, v slot) {
	i := top.index()
	top.publish(v)
	s.groups.free(i)
	if int(i) >= len(s.blocks.given) {
		s.spilled.Add(-1)
	}
}

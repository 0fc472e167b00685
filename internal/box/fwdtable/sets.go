package fwdtable

import (
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/translate"
)

// sets is the set table. It depends on where the exits are, so the lock of the exit table guards it.
type sets struct {
	entries []set
	// decoded has the same sets in the form that the Go path reads.
	decoded growingArray[atomic.Pointer[translate.Set]]

	all  map[uint32]fib.SetChange
	byID map[fib.SetID]uint32 // 0 for a set that found no room
	// byMember has, for each exit, the sets that it is a member of.
	byMember map[netip.Addr]map[uint32]bool
	ids      indexes
	unplaced int
}

func (s *sets) init(memory []set) {
	s.entries, s.ids.next = memory, 1
	s.all, s.byID, s.byMember = map[uint32]fib.SetChange{}, map[fib.SetID]uint32{}, map[netip.Addr]map[uint32]bool{}
}

// adoptSets takes in whatever sets the memory holds. Of their members it knows
// only those that packets were being sent to.
func (x *exits) adoptSets() {
	s, memory := &x.sets, x.sets.entries
	s.ids.resume(uint32(len(memory)), func(i uint32) bool { return memory[i].state.Load() != 0 })
	for i := uint32(1); i < s.ids.next; i++ {
		state := memory[i].state.Load()
		if state == 0 {
			continue
		}
		found, detour := fib.SetChange{Locator: x.locator(memory[i].locator.Load())}, uint16(state>>16)
		local := slices.Clone(memory[i].local[:uint16(state)])
		for _, member := range append(local, detour) {
			a := x.addressOf(uint32(member))
			if a.IsValid() {
				found.Members = append(found.Members, a)
			}
		}
		s.define(i, found)
		x.publish(i, local, detour, int(state>>mtuShift))
	}
}

// define gives set i its members. The zero SetChange leaves it with none.
func (s *sets) define(i uint32, c fib.SetChange) {
	for _, member := range s.all[i].Members {
		delete(s.byMember[member], i)
		if len(s.byMember[member]) == 0 {
			delete(s.byMember, member)
		}
	}
	s.all[i] = c
	for _, member := range c.Members {
		if s.byMember[member] == nil {
			s.byMember[member] = map[uint32]bool{}
		}
		s.byMember[member][i] = true
	}
}

func (x *exits) setSet(c fib.SetChange) {
	x.mu.Lock()
	defer x.mu.Unlock()
	s := &x.sets
	i, known := s.byID[c.ID]
	if !known {
		if s.ids.exhausted(len(s.entries)) {
			s.unplaced++
		} else {
			i = s.ids.take()
		}
		s.byID[c.ID] = i
	}
	if i != 0 {
		c.Members = slices.Clone(c.Members)
		s.define(i, c)
		x.refresh(i)
	}
}

// refresh works out where the packets of set i go from here.
func (x *exits) refresh(i uint32) {
	var local []uint16
	var detour uint16
	lost, mtu := false, 0
	for _, member := range x.sets.all[i].Members {
		var e translate.Exit
		index := x.index[member]
		x.read(index, &e)
		if e.MTU != 0 && (mtu == 0 || e.MTU < mtu) {
			mtu = e.MTU
		}
		switch {
		case e.Down:
			lost = true
		case e.Port != 0 || e.Here:
			local = append(local, uint16(index))
		case detour == 0 && e.Locator.IsValid():
			detour = uint16(index)
		}
	}
	if !lost {
		detour = 0
	}
	x.publish(i, local[:min(len(local), maxLocal)], detour, mtu)
}

func (x *exits) refreshAround(member netip.Addr) {
	for i := range x.sets.byMember[member] {
		x.refresh(i)
	}
}

func (x *exits) publish(i uint32, local []uint16, detour uint16, mtu int) {
	s := &x.sets
	decoded := &translate.Set{Locator: s.all[i].Locator, Local: make([]translate.Exit, len(local)), MTU: mtu}
	for j, member := range local {
		x.read(uint32(member), &decoded.Local[j])
	}
	x.read(uint32(detour), &decoded.Detour)
	s.decoded.growTo(i)
	s.decoded.at(i).Store(decoded)

	e := &s.entries[i]
	for j := 0; j < maxLocal && len(local) > 0; j++ {
		e.local[j] = local[j%len(local)]
	}
	e.locator.Store(number(decoded.Locator))
	e.state.Store(uint64(mtu)<<mtuShift | setInUse | uint64(detour)<<16 | uint64(len(local)))
}

func (x *exits) removeSet(id fib.SetID) {
	x.mu.Lock()
	defer x.mu.Unlock()
	s := &x.sets
	i, known := s.byID[id]
	if i != 0 {
		s.free(i)
	} else if known {
		s.unplaced--
	}
	delete(s.byID, id)
}

func (s *sets) free(i uint32) {
	s.define(i, fib.SetChange{})
	delete(s.all, i)
	s.entries[i].state.Store(0)
	s.ids.free(i)
}

func (x *exits) findSet(id fib.SetID) uint32 {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.sets.byID[id]
}

// inheritSets lets each set have the entry of the last process's set with its
// locator, so that its targets stay as they are.
func (x *exits) inheritSets(wanted map[fib.SetID]fib.SetChange) {
	x.mu.Lock()
	defer x.mu.Unlock()
	byLocator := map[netip.Addr]uint32{}
	for i, old := range x.sets.all {
		byLocator[old.Locator] = i
	}
	for id, c := range wanted {
		i := byLocator[c.Locator]
		if i != 0 && c.Locator.IsValid() {
			x.sets.byID[id] = i
			delete(byLocator, c.Locator)
		}
	}
}

// freeOrphanSets frees the sets of the last process that nothing inherited.
func (x *exits) freeOrphanSets() {
	x.mu.Lock()
	defer x.mu.Unlock()
	kept := map[uint32]bool{}
	for _, i := range x.sets.byID {
		kept[i] = true
	}
	for i := range x.sets.all {
		if !kept[i] {
			x.sets.free(i)
		}
	}
}

// Package flat is a box's table in the form that packets are looked up in: an
// array indexed by 24 bits of the address and then by 8, a table of targets and
// a table of exits. The memory is the heap's, or that of BPF maps which the XDP
// program reads at the same time. One goroutine writes; readers take no lock.
//
// xdp/bpf/table.h describes the same layout. A change here needs one there, and a
// new layout version.
package flat

import (
	"encoding/binary"
	"net/netip"
	"sync/atomic"
	"unsafe"
)

// The sizes of the shared arrays. Past MaxGroups or MaxTargets the table grows
// on the heap, where only the Go path can follow.
const (
	// MaxGroups is the number of /24s that may hold longer prefixes.
	MaxGroups = 1 << 15
	// MaxTargets is the size of the target table.
	MaxTargets = 1 << 20
	// MaxExits is the size of the exit table. Prefixes of further exits go plain.
	MaxExits = 1 << 15
	// LaneTargets is the number of targets that each CPU counts in a lane of its
	// own. The others share atomic counters, which keeps a lane at 4 MiB.
	LaneTargets = 1 << 18

	// The first blocks are indexed by an address's top 16 bits. The default
	// route has the first slot of the next, so that it costs no other slot.
	defaultBlock = 1 << 16
	// usedBlock has a slot for each /8, which is 1 once a prefix has been there.
	// It spares a box with few routes the cache miss of reading an empty slot.
	usedBlock  = defaultBlock + 1
	firstGroup = usedBlock + 1
)

// block is the slots of 256 /24s, or a group: those of one /24's addresses.
type block [256]slot

// slot is 0, or a prefix's length above the index of its target, or isGroup
// above the index of a block.
type slot uint32

const (
	isGroup   slot = 1 << 31
	indexBits      = 24
)

func newSlot(bits int, index uint32) slot {
	if index == 0 {
		return 0
	}
	return slot(bits)<<indexBits | slot(index)
}

func (s slot) bits() int       { return int(s >> indexBits) }
func (s slot) index() uint32   { return uint32(s) & (1<<indexBits - 1) }
func (s *slot) load() slot     { return slot(atomic.LoadUint32((*uint32)(s))) }
func (s *slot) publish(v slot) { atomic.SwapUint32((*uint32)(s), uint32(v)) }

// target is one word, so that no reader sees half of a change. From the low
// end it has the origin locator (32 bits), the indexes of the exit and of the
// backup (15 bits each, 0 for none), and two flags.
type target uint64

const (
	exitShift          = 32
	backupShift        = 47
	isNative    target = 1 << 62
	inUse       target = 1 << 63
)

func (t target) exit() uint32   { return uint32(t>>exitShift) % MaxExits }
func (t target) backup() uint32 { return uint32(t>>backupShift) % MaxExits }

// exit is an entry of the exit table. An address of 0 marks a free one.
type exit struct {
	address, locator atomic.Uint32
	// place is an edge port's interface index below the two flags.
	place atomic.Uint64
}

const (
	isHere = 1 << 32
	isDown = 1 << 33
)

type traffic struct{ packets, bytes atomic.Uint64 }

// Memory is where a table lives. Each part is aligned to 8 bytes, and its
// length sets that part's limit.
type Memory struct {
	Blocks, Targets, Exits []byte
	// Traffic has a counter for each target. Lanes has LaneTargets more for
	// each CPU, which only the XDP program writes.
	Traffic, Lanes []byte
}

func view[T any](b []byte) []T {
	var element T
	return unsafe.Slice((*T)(unsafe.Pointer(unsafe.SliceData(b))), uintptr(len(b))/unsafe.Sizeof(element))
}

// number returns an address in host order, and 0 for an unset one.
func number(a netip.Addr) uint32 {
	if !a.Is4() {
		return 0
	}
	b := a.As4()
	return binary.BigEndian.Uint32(b[:])
}

func address(n uint32) netip.Addr {
	if n == 0 {
		return netip.Addr{}
	}
	return netip.AddrFrom4([4]byte{byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)})
}

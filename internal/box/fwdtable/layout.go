// Package fwdtable is a box's forwarding table, the FIB that packets are looked up
// in: a compressed trie of addresses, and arrays of targets, sets and exits.
// Package fib decides what it should hold.
//
// A table serves one address family. Its memory is the heap's, or that of BPF maps
// which the XDP program reads at the same time. One goroutine writes; readers
// take no lock.
//
// xdp/bpf/table.h describes the same layout. A change here needs one there, and a
// new layout version.
package fwdtable

import (
	"encoding/binary"
	"net/netip"
	"sync/atomic"
	"unsafe"
)

// The sizes of the shared arrays. Where the trie or the targets run out, the
// table grows on the heap, and only the Go path can follow it there.
const (
	// MaxExits is the size of the exit table. Prefixes of further exits go plain.
	MaxExits = 1 << 15
	// maxSets is the size of the set table. Prefixes of further sets use their
	// best exit.
	maxSets = 1 << 15
)

// The trie is stored in rows of 32-bit words. The first rows are its directory,
// with a slot for each /16 and a last one for the default route, so that a change
// of the default writes only one slot. Chunks follow. Each takes whole units, and
// lies within one row.
const (
	directoryBits = 16
	defaultEntry  = 1 << directoryBits
	directoryRows = defaultEntry/rowWords + 1

	unitWords = 8
	rowUnits  = 64
	rowWords  = rowUnits * unitWords
)

type row [rowWords]uint32

// slot says where the addresses that share their first 16, 24, 32... bits go. It is
// one of these, from the high bits to the low:
//
//   - 0, for the default route;
//   - the length of a prefix, and the index of its target;
//   - chunkBits, a chunk's size in cache lines less one, a generation, and the chunk's
//     first unit. The size lets the XDP program prefetch the likely leaf.
type slot uint32

const (
	indexBits        = 24
	unitBits         = 21
	generations      = 1 << 5
	linesShift       = 26
	chunkBits   slot = 3 << 30
)

func newSlot(bits int, index uint32) slot {
	if index == 0 {
		return 0
	}
	return slot(bits)<<indexBits | slot(index)
}

func (s slot) bits() int     { return int(s >> indexBits) }
func (s slot) index() uint32 { return uint32(s) & (1<<indexBits - 1) }
func (s slot) isChunk() bool { return s >= chunkBits }
func (s slot) unit() uint32  { return uint32(s) & (1<<unitBits - 1) }

// target is one word, so that no reader sees half of a change. From the low end it
// has a value (32 bits), the indexes of the exit and of the backup (15 bits each, 0
// for none), and its kind. A free target is 0.
type target uint64

const (
	exitShift   = 32
	backupShift = 47

	// The value of a toExit is the origin locator, that of a toSet the set's index.
	toExit   target = 1 << 62
	toSet    target = 2 << 62
	kindMask target = 3 << 62
	native          = kindMask
	discard         = kindMask | 1
)

func (t target) exit() uint32   { return uint32(t>>exitShift) % MaxExits }
func (t target) backup() uint32 { return uint32(t>>backupShift) % MaxExits }

// exit is an entry of the exit table. An address of 0 marks a free one.
type exit struct {
	// An IPv4 address is all in low.
	high, low, locator atomic.Uint64
	// place has, from the low end, an edge port's interface index, the two flags,
	// and in its last 16 bits the MTU of the path to the exit, or 0.
	place atomic.Uint64
}

const (
	isHere = 1 << 32
	isDown = 1 << 33
	// isOwn covers the bits that only an exit behind this box has.
	isOwn    = 1<<34 - 1
	mtuShift = 48
)

// set is a translate.Set for the XDP program, with exits by their index.
type set struct {
	locator atomic.Uint64
	// state has the number of local members, the detour in its next 16 bits,
	// setInUse, and in its last 16 bits the least MTU of the members, or 0.
	state atomic.Uint64
	// local repeats the members to its end, so that a reader with an older
	// state still finds one.
	local [maxLocal]uint16
}

const (
	maxLocal = 24
	setInUse = 1 << 32
)

// cpuTraffic is what one CPU has counted for the XDP program.
type cpuTraffic struct {
	// head is the number of samples that were ever written.
	head atomic.Uint64
	_    [7]uint64 // used only by the program
	// samples is a ring. From the low end each has a target's index (32 bits),
	// the packet's length (16), an exit's index (15) and isEstimate.
	samples [ringSamples]atomic.Uint64
	exits   [MaxExits]struct{ packets, bytes atomic.Uint64 }
}

const (
	ringSamples = 1 << 16
	// isEstimate marks a sample that stands for sampleRate packets.
	isEstimate = 1 << 63
	sampleRate = 64
)

// Memory is where a table lives. Each part is aligned to 8 bytes, and its
// length sets that part's limit.
type Memory struct {
	Trie, Targets, Sets, Exits []byte
	// Alternates has a word for each target, and OwnExits is one ownExits.
	Alternates, OwnExits []byte
	// PerCPU has a cpuTraffic for each CPU. Only the XDP program writes there.
	PerCPU []byte
	// Range6 is the locator range of an IPv6 table, and unset for IPv4.
	Range6 netip.Prefix
}

func view[T any](b []byte) []T {
	var element *T
	return unsafe.Slice((*T)(unsafe.Pointer(unsafe.SliceData(b))), uintptr(len(b))/unsafe.Sizeof(*element))
}

// family turns addresses into the numbers that the table holds, and back. A
// locator is its last 64 bits, and 0 stands for an unset address.
type family struct {
	ipv6 bool
	// rangeHigh is the first 64 bits of every locator.
	rangeHigh uint64
}

func familyOf(range6 netip.Prefix) family {
	high, _ := numbers(range6.Addr())
	return family{range6.IsValid(), high}
}

func numbers(a netip.Addr) (high, low uint64) {
	b := a.As16()
	if a.Is4() {
		return 0, uint64(binary.BigEndian.Uint32(b[12:]))
	}
	return binary.BigEndian.Uint64(b[:]), binary.BigEndian.Uint64(b[8:])
}

func number(locator netip.Addr) uint64 {
	_, low := numbers(locator)
	return low
}

func (f family) address(high, low uint64) netip.Addr {
	switch {
	case high|low == 0:
		return netip.Addr{}
	case !f.ipv6:
		return netip.AddrFrom4([4]byte{byte(low >> 24), byte(low >> 16), byte(low >> 8), byte(low)})
	}
	var b [16]byte
	binary.BigEndian.PutUint64(b[:], high)
	binary.BigEndian.PutUint64(b[8:], low)
	return netip.AddrFrom16(b)
}

func (f family) locator(n uint64) netip.Addr {
	if n == 0 {
		return netip.Addr{}
	}
	return f.address(f.rangeHigh, n)
}

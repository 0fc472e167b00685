package acl

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A rate limit is the time until which its packets so far have used up its rate.
// It passes a packet while that is at most burst away. These are also in
// xdp/bpf/filter.h.
const (
	// Time is counted in sixteenths of a nanosecond, so that even a small packet at
	// a high rate costs many ticks.
	ticksPerSecond = 16e9
	burst          = ticksPerSecond / 10
	// The cost of a byte has this many bits after the point.
	byteCostShift = 8

	// numMeters has room for the rules of two lists, since packets may still be
	// counted by one while the next is put in force. Meter 0 is for rules without an ID.
	numMeters = 2*MaxRules + 1
)

// meter is struct meter. Only the first row has the rate limits.
type meter struct{ packets, bytes, busyUntil atomic.Uint64 }

// meters has a row for the daemon, and then one for each CPU of the BPF program.
type meters [][numMeters]meter

func metersIn(memory []byte) meters {
	return unsafe.Slice((*[numMeters]meter)(unsafe.Pointer(&memory[0])), uintptr(len(memory))/unsafe.Sizeof([numMeters]meter{}))
}

// Count is what a rule has matched.
type Count struct {
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
}

func (m meters) count(number uint32) (c Count) {
	for row := range m {
		c.Packets += m[row][number].packets.Load()
		c.Bytes += m[row][number].bytes.Load()
	}
	return c
}

func (m meters) reset(number uint32) {
	for row := range m {
		one := &m[row][number]
		one.packets.Store(0)
		one.bytes.Store(0)
		one.busyUntil.Store(0)
	}
}

// costs returns the ticks that a limit charges. The lower bounds on the rate keep
// the charge for the largest packet from overflowing.
func (r *Rule) costs() (perByte, perPacket uint64) {
	switch {
	case r.Action != Limit:
		return 0, 0
	case r.PerPacket:
		return 0, uint64(ticksPerSecond / max(r.Rate, 0.001))
	}
	return uint64(8 * ticksPerSecond * (1 << byteCostShift) / max(r.Rate, 8)), 0
}

// admit reports whether a limit has room at some time, and if so charges it.
func (m *meter) admit(now, cost uint64) bool {
	for {
		until := m.busyUntil.Load()
		if until > now+burst {
			return false
		}
		if m.busyUntil.CompareAndSwap(until, max(until, now)+cost) {
			return true
		}
	}
}

// ticks reads the clock that the BPF program reads.
func ticks() uint64 {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // It cannot fail for this clock.
	return uint64(now.Nano()) * (ticksPerSecond / 1e9)
}

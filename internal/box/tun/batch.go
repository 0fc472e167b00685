package tun

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// slotSize holds the largest packet, and is a little more than a power of two so
// that the packets of a batch do not compete for the same lines of the cache.
const slotSize = (Headroom+MaxPacket)&^63 + 1536

// slots is the most packets that one call reads.
const slots = 64

// worthBatching is the fewest reads for which a batch saves system calls.
const worthBatching = 3

// batch reads many packets in two system calls. A TUN has no recvmmsg, but
// io_submit carries out a list of reads, at once and in order, if the file does
// not block. Unlike io_uring it is allowed in containers.
type batch struct {
	// context is the AIO context, which is created at the first burst of packets. It stays
	// 0 if the kernel refuses, and packets are then read one by one.
	context uintptr
	asked   bool
	// memory is mapped outside Go's heap, so only the pages that packets touch take up
	// RAM.
	memory   []byte
	requests [slots]request
	list     [slots]*request
	events   [slots]event
	// results has the size of the packet in each slot, or a negated error number.
	results [slots]int
}

// request is struct iocb, for a read.
type request struct {
	data       uint64
	_, _       uint32
	_, _       uint16
	fd         uint32
	buf, bytes uint64
	_          [3]uint64
}

// event is struct io_event.
type event struct {
	data, _   uint64
	result, _ int64
}

func newBatch() (*batch, error) {
	memory, err := unix.Mmap(-1, 0, slots*slotSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil, err
	}
	_ = unix.Madvise(memory, unix.MADV_NOHUGEPAGE) // best effort
	b := &batch{memory: memory}
	for i := range b.requests {
		into := b.slot(i)[Headroom-offloadLen:]
		b.requests[i] = request{data: uint64(i), buf: uint64(uintptr(unsafe.Pointer(&into[0]))), bytes: uint64(len(into))}
		b.list[i] = &b.requests[i]
	}
	return b, nil
}

func (b *batch) slot(i int) []byte {
	return b.memory[i*slotSize:][: Headroom+ethernetLen+MaxPacket : Headroom+ethernetLen+MaxPacket]
}

// read tries to fill up to n slots, and returns their results. The descriptor
// never blocks, so the scheduler need not be told of the calls.
func (b *batch) read(fd uintptr, n int) []int {
	if n >= worthBatching && !b.asked {
		b.asked = true
		_, _, _ = unix.Syscall(unix.SYS_IO_SETUP, slots, uintptr(unsafe.Pointer(&b.context)), 0)
	}
	if n >= worthBatching && b.context != 0 {
		for i := range n {
			b.requests[i].fd = uint32(fd)
		}
		if submitted, _, errno := unix.RawSyscall(unix.SYS_IO_SUBMIT, b.context, uintptr(n), uintptr(unsafe.Pointer(&b.list))); errno == 0 {
			return b.collect(submitted)
		}
	}
	r := &b.requests[0]
	size, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(r.buf), uintptr(r.bytes))
	b.results[0] = int(size)
	if errno != 0 {
		b.results[0] = -int(errno)
	}
	return b.results[:1]
}

// collect takes the results of reads, all of which are complete.
func (b *batch) collect(n uintptr) []int {
	got, _, errno := unix.RawSyscall6(unix.SYS_IO_GETEVENTS, b.context, n, n, uintptr(unsafe.Pointer(&b.events)), 0, 0)
	if errno != 0 {
		b.results[0] = -int(errno)
		return b.results[:1]
	}
	for _, e := range b.events[:got] {
		b.results[e.data] = int(e.result)
	}
	return b.results[:got]
}

// close ignores errors: the batch created its context and its mapping, so both are valid.
func (b *batch) close() {
	if b.context != 0 {
		_, _, _ = unix.Syscall(unix.SYS_IO_DESTROY, b.context, 0, 0)
	}
	_ = unix.Munmap(b.memory)
}

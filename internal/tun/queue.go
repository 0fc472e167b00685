package tun

import (
	"errors"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/translate"
)

// Headroom is the space before each packet that a Handler may write to.
const Headroom = translate.Headroom

// burst is how many reads may pass before the Handler is flushed, which
// bounds the delay that batching adds.
const burst = 64

// Handler takes the packets of one Queue.
type Handler interface {
	// Packet is given a packet that starts at buf[Headroom]. It may change
	// buf up to its capacity, but not keep it.
	Packet(buf []byte)
	// Malformed stands for a packet whose offloads could not be carried out.
	Malformed()
	// Flush ends a batch.
	Flush()
}

// Queue is one queue of a TUN link.
type Queue struct {
	file   *os.File
	closed atomic.Bool
}

// Serve passes packets to h until the queue is closed, when it returns nil.
func (q *Queue) Serve(h Handler) error {
	raw, err := q.file.SyscallConn()
	if err != nil {
		return q.unlessClosed(err)
	}
	r := newReader(h)
	var readErr error
	err = raw.Read(func(fd uintptr) bool {
		for readErr = nil; readErr == nil && !q.closed.Load(); {
			readErr = r.readBurst(fd)
		}
		return !errors.Is(readErr, unix.EAGAIN)
	})
	return q.unlessClosed(errors.Join(err, readErr))
}

func (q *Queue) unlessClosed(err error) error {
	if q.closed.Load() {
		return nil
	}
	return err
}

// Close makes Serve return. It may be called more than once.
func (q *Queue) Close() error {
	if q.closed.Swap(true) {
		return nil
	}
	return q.file.Close()
}

type reader struct {
	handler Handler
	whole   []byte // what the kernel gave
	segment []byte // one piece of it
}

func newReader(h Handler) *reader {
	return &reader{h, make([]byte, Headroom+MaxPacket), make([]byte, Headroom+MaxPacket)}
}

func (r *reader) readBurst(fd uintptr) error {
	defer r.handler.Flush()
	into := r.whole[Headroom-offloadLen:]
	for range burst {
		// The descriptor never blocks, so the scheduler need not be told.
		n, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&into[0])), uintptr(len(into)))
		if errno != 0 {
			return errno
		}
		if n < offloadLen || int(n) > len(into) || !r.deliver(decodeOffload(into), int(n)-offloadLen) {
			r.handler.Malformed()
		}
	}
	return nil
}

// deliver carries out the offloads of the n bytes just read.
func (r *reader) deliver(o offload, n int) bool {
	buf := r.whole[:Headroom+n]
	packet := buf[Headroom:]
	switch {
	case n > 0 && packet[0]>>4 != 4:
		// The link's own IPv6 chatter; no rule sends transit IPv6 here.
	case o.segmentation == unix.VIRTIO_NET_HDR_GSO_TCPV4:
		return segmentTCP(packet, int(o.segmentSize), r.segment, r.handler.Packet)
	case o.segmentation != unix.VIRTIO_NET_HDR_GSO_NONE || !o.finishChecksum(packet):
		return false
	default:
		r.handler.Packet(buf)
	}
	return true
}

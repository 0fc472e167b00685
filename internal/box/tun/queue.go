package tun

import (
	"cmp"
	"errors"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/translate"
)

// Headroom is the space before each packet that a Handler may write to.
const Headroom = translate.MaxHeadroom

// burst is how many reads may pass before the Handler is flushed, which
// bounds the delay that batching adds.
const burst = 64

// lastBursts bounds the reading of a closed queue that packets still come to.
const lastBursts = 256

// Handler takes the packets of one Queue.
type Handler interface {
	// Packet is given a packet that starts at buf[Headroom], and is no shorter
	// than a header. It may change buf up to its capacity, but not keep it.
	Packet(buf []byte)
	// Malformed stands for a packet whose offloads could not be carried out.
	Malformed()
	// Flush ends a batch.
	Flush()
}

// Queue is one queue of a TUN link.
//
// Go's poller is not given the queue itself, or it would wake an idle thread
// for every packet that comes while Serve is busy. It watches bell, an epoll
// instance that rings once each time it is set.
type Queue struct {
	file, bell *os.File
	closed     atomic.Bool
}

// newQueue takes over fd, which must still be blocking so that package os does
// not poll it.
func newQueue(fd int, name string) (*Queue, error) {
	q := &Queue{file: os.NewFile(uintptr(fd), name)}
	bell, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, errors.Join(err, q.file.Close())
	}
	err = cmp.Or(unix.SetNonblock(fd, true), unix.SetNonblock(bell, true), unix.EpollCtl(bell, unix.EPOLL_CTL_ADD, fd, &ringOnce))
	q.bell = os.NewFile(uintptr(bell), name)
	if err != nil {
		return nil, errors.Join(err, q.Close())
	}
	return q, nil
}

var ringOnce = unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT}

// Serve passes packets to h until the queue is closed. It then passes on those
// that were waiting, and returns nil.
func (q *Queue) Serve(h Handler) error {
	// These fail only on a nil file.
	file, _ := q.file.SyscallConn()
	bell, _ := q.bell.SyscallConn()
	r := newReader(h)
	var waitErr, readErr error
	err := file.Control(func(fd uintptr) {
		waitErr = bell.Read(func(bell uintptr) (done bool) {
			readErr = q.drain(r, fd, bell)
			return readErr != nil
		})
		for range lastBursts {
			if _, err := r.readBurst(fd); err != nil {
				return
			}
		}
	})
	if q.closed.Load() {
		return nil
	}
	return cmp.Or(err, readErr, waitErr)
}

// drain silences the bell, reads until the queue is empty and sets the bell.
func (q *Queue) drain(r *reader, fd, bell uintptr) error {
	var rung unix.EpollEvent
	_, _, _ = unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, bell, uintptr(unsafe.Pointer(&rung)), 1, 0, 0, 0)
	for !q.closed.Load() {
		switch packets, err := r.readBurst(fd); {
		case err == nil:
		case !errors.Is(err, unix.EAGAIN):
			return err
		case packets > 1:
			// More of a train is likely on its way. Letting its sender run and
			// looking again is cheaper than sleeping and being woken.
			_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
		default:
			return unix.EpollCtl(int(bell), unix.EPOLL_CTL_MOD, int(fd), &ringOnce)
		}
	}
	return os.ErrClosed
}

// Close makes Serve return; the queue is gone once it has. Close may be called
// more than once.
func (q *Queue) Close() error {
	if q.closed.Swap(true) {
		return nil
	}
	return errors.Join(q.bell.Close(), q.file.Close())
}

type reader struct {
	handler Handler
	whole   []byte // what the kernel gave
	segment []byte // one piece of it
}

func newReader(h Handler) *reader {
	return &reader{h, make([]byte, Headroom+MaxPacket), make([]byte, Headroom+MaxPacket)}
}

func (r *reader) readBurst(fd uintptr) (packets int, err error) {
	defer r.handler.Flush()
	into := r.whole[Headroom-offloadLen:]
	for ; packets < burst; packets++ {
		// The descriptor never blocks, so the scheduler need not be told.
		n, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&into[0])), uintptr(len(into)))
		if errno != 0 {
			return packets, errno
		}
		if n < offloadLen || int(n) > len(into) || !r.deliver(decodeOffload(into), int(n)-offloadLen) {
			r.handler.Malformed()
		}
	}
	return packets, nil
}

// deliver carries out the offloads of the n bytes just read.
func (r *reader) deliver(o offload, n int) bool {
	buf := r.whole[:Headroom+n]
	packet := buf[Headroom:]
	switch {
	case n < headerLen(packet):
		return false
	case IsIPv6(packet) && packet[ip6Destination] == 0xff:
		// The link's own chatter; no rule sends multicast here.
	case o.segmentation == unix.VIRTIO_NET_HDR_GSO_TCPV4, o.segmentation == unix.VIRTIO_NET_HDR_GSO_TCPV6:
		return o.segmentTCP(packet, r.segment, r.handler.Packet)
	case o.segmentation != unix.VIRTIO_NET_HDR_GSO_NONE || !o.finishChecksum(packet):
		return false
	default:
		r.handler.Packet(buf)
	}
	return true
}

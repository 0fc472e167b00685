package tun

import (
	"cmp"
	"errors"
	"fmt"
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
const burst = 256

// longBurst is the fewest packets for which it pays to take the queue out of the epoll
// instance. Even while disarmed, epoll costs the sender a lock for each packet.
const longBurst = 4

// lastBursts bounds the reading of a closed queue that still receives packets.
const lastBursts = 64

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
// Go's poller is not given the queue itself, or it would wake an idle thread for every
// packet that comes while Serve is busy. It watches a one-shot epoll instance, which
// reports the queue once each time it is armed.
type Queue struct {
	file, epoll *os.File
	closed      atomic.Bool
	link        linkHeader
}

// newQueue takes over fd, which must still be blocking so that package os does
// not poll it.
func newQueue(fd int, name string) (*Queue, error) {
	q := &Queue{file: os.NewFile(uintptr(fd), name)}
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, errors.Join(err, q.file.Close())
	}
	err = cmp.Or(unix.SetNonblock(fd, true), unix.SetNonblock(epoll, true), unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, fd, &oneShot))
	q.epoll = os.NewFile(uintptr(epoll), name)
	if err != nil {
		return nil, errors.Join(err, q.Close())
	}
	return q, nil
}

var oneShot = unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT}

// Serve passes packets to h until the queue is closed. It then passes on those
// that were waiting, and returns nil.
func (q *Queue) Serve(h Handler) error {
	// These fail only on a nil file.
	file, _ := q.file.SyscallConn()
	epoll, _ := q.epoll.SyscallConn()
	b, err := newBatch()
	if err != nil {
		return fmt.Errorf("making room for packets: %w", err)
	}
	// Closing the batch takes the kernel a while, so the queue is released first.
	defer b.close()
	r := newReader(h, b)
	r.link = q.link
	var waitErr, readErr error
	err = file.Control(func(fd uintptr) {
		waitErr = epoll.Read(func(epoll uintptr) (done bool) {
			readErr = q.drain(r, fd, epoll)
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

// drain consumes the epoll event, reads until the queue is empty, and arms epoll again.
func (q *Queue) drain(r *reader, fd, epoll uintptr) error {
	var event unix.EpollEvent
	_, _, _ = unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, epoll, uintptr(unsafe.Pointer(&event)), 1, 0, 0, 0)
	set := unix.EPOLL_CTL_MOD
	for !q.closed.Load() {
		packets, err := r.readBurst(fd)
		if packets >= longBurst && set == unix.EPOLL_CTL_MOD && unix.EpollCtl(int(epoll), unix.EPOLL_CTL_DEL, int(fd), nil) == nil {
			set = unix.EPOLL_CTL_ADD
		}
		switch {
		case err == nil:
		case !errors.Is(err, unix.EAGAIN):
			return err
		case packets > 1:
			// More packets are likely on their way. Letting their sender run and looking
			// again is cheaper than sleeping and being woken.
			_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
		default:
			return unix.EpollCtl(int(epoll), set, int(fd), &oneShot)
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
	return errors.Join(q.epoll.Close(), q.file.Close())
}

type reader struct {
	handler Handler
	link    linkHeader
	*batch
	// segment is one piece of an aggregate.
	segment []byte
	// expected is how many packets the next read asks for.
	expected int
}

func newReader(h Handler, b *batch) *reader {
	return &reader{handler: h, batch: b, segment: make([]byte, Headroom+MaxPacket), expected: 1}
}

// readBurst asks for more at a time while the queue has it, since a read that
// finds nothing costs too.
func (r *reader) readBurst(fd uintptr) (packets int, err error) {
	defer r.handler.Flush()
	for packets < burst && err == nil {
		for i, n := range r.read(fd, r.expected) {
			if n < 0 {
				err = unix.Errno(-n)
				continue
			}
			// A packet may have come since a read before it failed.
			packets, err = packets+1, nil
			slot, size := r.slot(i), n-offloadLen
			if size < 0 || size > MaxPacket+r.link.size || !r.deliver(r.link.strip(decodeOffload(slot[Headroom-offloadLen:]), slot[:Headroom+size])) {
				r.handler.Malformed()
			}
		}
		r.expected = min(2*r.expected, slots)
	}
	if err != nil {
		r.expected = min(max(packets, r.expected/4, 1), slots)
	}
	return packets, err
}

// deliver carries out the offloads of a packet just read.
func (r *reader) deliver(o offload, buf []byte) bool {
	packet := buf[Headroom:]
	switch {
	case len(packet) < headerLen(packet):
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

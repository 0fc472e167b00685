package onepass

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// The numbers of our NFQUEUE queues. Each worker has one of each kind, on one
// socket, so a flow stays in order.
const (
	// wholeQueues bring packets as a wire carries them, for the daemon to change.
	wholeQueues = 42480
	// headerQueues bring the start of a packet or of an aggregate of packets.
	headerQueues = wholeQueues + mostWorkers
	mostWorkers  = 8

	headerBytes = 256
	// socketBuffer bounds the packets that wait for one worker.
	socketBuffer = 2 << 20
	// batchLen packets, or batchBytes of verdicts, are answered in one system call.
	batchLen, batchBytes = 64, 128 << 10
)

// From linux/netfilter/nfnetlink_queue.h.
const (
	msgPacket, msgVerdict, msgConfig = 0, 1, 2

	configCommand, configParams, configLength, configMask, configFlags = 1, 2, 3, 4, 5
	commandBind, copyPacket, flagGSO                                   = 1, 2, 1 << 2

	attrHeader, attrVerdict, attrMark, attrInput, attrPayload, attrLength, attrInfo = 1, 2, 3, 5, 10, 13, 14
	infoGSO                                                                         = 1 << 1

	verdictDrop, verdictAccept = 0, 1
)

var be = binary.BigEndian

// question is a queued packet.
type question struct {
	// data is the packet, or its start if it is longer.
	data []byte
	// length is that of the whole packet.
	length int
	// whole is set if it came by one of wholeQueues.
	whole, aggregate bool
	input            int
	mark             uint32
}

// answer is a verdict. A packet with no mark is dropped.
type answer struct {
	mark uint32
	// accept passes a packet although it has no mark.
	accept bool
	// packet, unless nil, replaces the one that was queued.
	packet []byte
}

// answerer is a chooser or a guard.
type answerer interface {
	choose(question) answer
	Flush()
}

// binding is a queue's number, how much of a packet it brings, and its flags.
type binding struct {
	number       uint16
	bytes, flags uint32
}

// queue is one worker's socket.
type queue struct {
	file *os.File
	out  []byte
	// lastID is by kind of queue. A gap in the IDs is packets that found the socket full.
	lastID [3]uint32
}

func openQueue(bindings ...binding) (*queue, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_NETFILTER)
	if err != nil {
		return nil, fmt.Errorf("opening a netfilter socket: %w", err)
	}
	q := &queue{file: os.NewFile(uintptr(fd), "nfqueue")}
	// Best effort: with smaller buffers, bursts are shorter.
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer)
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer)
	err = unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_NO_ENOBUFS, 1)
	for _, b := range bindings {
		err = cmp.Or(err, q.bind(fd, b.number, b.bytes, b.flags))
	}
	if err != nil {
		return nil, errors.Join(err, q.file.Close())
	}
	return q, nil
}

func (q *queue) bind(fd int, number uint16, bytes, flags uint32) error {
	q.begin(msgConfig, number)
	q.put(configCommand, []byte{commandBind, 0, 0, 0})
	q.put(configParams, append(be.AppendUint32(nil, bytes), copyPacket))
	q.put(configLength, be.AppendUint32(nil, 1<<30)) // The socket's buffer is the limit.
	q.put(configMask, be.AppendUint32(nil, flagGSO))
	q.put(configFlags, be.AppendUint32(nil, flags))
	q.end(0)
	err := q.flush(fd)
	// The kernel answers at once, and only with an error.
	var reply [unix.NLMSG_HDRLEN + 4]byte
	n, _ := unix.Read(fd, reply[:])
	if n == len(reply) && native.Uint16(reply[4:]) == unix.NLMSG_ERROR {
		err = unix.Errno(-native.Uint32(reply[unix.NLMSG_HDRLEN:]))
	}
	if err != nil {
		return fmt.Errorf("binding to the NFQUEUE queue %d: %w", number, err)
	}
	return nil
}

// begin appends the headers of a message, and returns what end needs.
func (q *queue) begin(kind, number uint16) (start int) {
	start = len(q.out)
	q.out = native.AppendUint16(native.AppendUint16(append(q.out, 0, 0, 0, 0), unix.NFNL_SUBSYS_QUEUE<<8|kind), unix.NLM_F_REQUEST)
	q.out = be.AppendUint16(append(native.AppendUint64(q.out, 0), unix.AF_UNSPEC, unix.NFNETLINK_V0), number)
	return start
}

func (q *queue) put(kind uint16, value []byte) {
	q.out = append(native.AppendUint16(native.AppendUint16(q.out, uint16(unix.SizeofNlAttr+len(value))), kind), value...)
	q.out = append(q.out, make([]byte, -len(value)&3)...)
}

func (q *queue) end(start int) { native.PutUint32(q.out[start:], uint32(len(q.out)-start)) }

func (q *queue) flush(fd int) (err error) {
	if len(q.out) > 0 {
		_, err = unix.Write(fd, q.out)
	}
	q.out = q.out[:0]
	return err
}

// serve has a chooser answer for each packet until stop is called, and then for
// those that are waiting. It adds the packets that the kernel dropped to overflow.
func (q *queue) serve(c answerer, overflow *atomic.Uint64) {
	const lastBatches = 256
	raw, _ := q.file.SyscallConn() // fails only on a nil file
	in := make([]byte, 0xffff+4096)
	answerBatch := func(fd uintptr) (answered bool) {
		for i := 0; i < batchLen && len(q.out) < batchBytes; i++ {
			n, err := unix.Read(int(fd), in)
			if err != nil {
				break
			}
			answered = true
			overflow.Add(q.handle(in[:n], c))
		}
		// Should this fail, the packets wait until netfilter's hooks next change.
		_ = q.flush(int(fd))
		c.Flush()
		return answered
	}
	// Read returns after each batch, so that stop has its effect under load too.
	for stopped := false; !stopped; {
		stopped = raw.Read(answerBatch) != nil
	}
	_ = raw.Control(func(fd uintptr) {
		for range lastBatches {
			if !answerBatch(fd) {
				return
			}
		}
	})
}

func (q *queue) stop() { _ = q.file.SetReadDeadline(time.Unix(1, 0)) }

// handle returns the number of packets that were lost before this one.
func (q *queue) handle(m []byte, c answerer) (lost uint64) {
	const body = unix.NLMSG_HDRLEN + 4 // after struct nfgenmsg
	if len(m) < body || native.Uint16(m[4:]) != unix.NFNL_SUBSYS_QUEUE<<8|msgPacket {
		return 0
	}
	number := be.Uint16(m[body-2:])
	asked := question{whole: number < headerQueues}
	var id uint32
	for kind, v := range linux.Attributes(m[body:]) {
		switch kind {
		case attrHeader:
			id = be.Uint32(v)
		case attrMark:
			asked.mark = be.Uint32(v)
		case attrInput:
			asked.input = int(be.Uint32(v))
		case attrLength:
			asked.length = int(be.Uint32(v))
		case attrInfo:
			asked.aggregate = be.Uint32(v)&infoGSO != 0
		case attrPayload:
			asked.data = v
		}
	}
	asked.length = max(asked.length, len(asked.data))
	a := c.choose(asked)

	var values [12]byte
	if a.mark != 0 || a.accept {
		be.PutUint32(values[:], verdictAccept)
	} else {
		be.PutUint32(values[:], verdictDrop)
	}
	be.PutUint32(values[4:], id)
	be.PutUint32(values[8:], a.mark)
	start := q.begin(msgVerdict, number)
	q.put(attrVerdict, values[:8])
	q.put(attrMark, values[8:])
	if a.packet != nil {
		q.put(attrPayload, a.packet)
	}
	q.end(start)

	last := &q.lastID[(number-wholeQueues)/mostWorkers]
	// Packets from several CPUs are numbered under one lock, so IDs arrive in order.
	lost, *last = uint64(id-*last-1), id
	return lost
}

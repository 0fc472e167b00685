package tun

import (
	"net"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

const (
	ethernetLen = 14
	frameStart  = offloadLen + ethernetLen

	// batchLen frames, or arenaLen bytes of them, go in one system call.
	batchLen = 256
	arenaLen = 384 << 10
)

// Writer hands packets back to the kernel to forward. It sends them into one
// end of a veth pair instead of a TUN queue, because a packet socket takes a
// batch in one call and gives each packet a mark, by which rules pick its
// route. A Writer belongs to one goroutine.
type Writer struct {
	socket *linux.Socket
	header [frameStart]byte
	lost   func(packets int)

	priority uint32

	arena  []byte
	frames []frame
	last   run // of the last frame

	messages [batchLen]linux.Message
	vectors  [batchLen]unix.Iovec
	marks    [batchLen]markControl
}

type frame struct {
	start, packets int
	mark           uint32
}

type markControl struct {
	header unix.Cmsghdr
	mark   uint32
}

// NewWriter opens a Writer on a link whose peer has the given address, for
// frames from source. It calls lost with the number of packets that the kernel
// would not take.
func NewWriter(link int, peer, source net.HardwareAddr, lost func(packets int)) (*Writer, error) {
	socket, err := linux.OpenPacket(linux.PacketConfig{Link: link, Config: linux.Config{
		WriteBuffer: 8 * arenaLen, Options: []linux.Option{{Level: unix.SOL_PACKET, Name: unix.PACKET_VNET_HDR, Value: 1}},
	}})
	if err != nil {
		return nil, err
	}
	w := &Writer{socket: socket, lost: lost, arena: make([]byte, 0, arenaLen), frames: make([]frame, 0, batchLen)}
	copy(w.header[offloadLen:], peer)
	copy(w.header[offloadLen+len(peer):], source)
	for i := range w.messages {
		w.marks[i].header = unix.Cmsghdr{Level: unix.SOL_SOCKET, Type: unix.SO_MARK}
		w.marks[i].header.SetLen(unix.CmsgLen(4))
		h := &w.messages[i].Header
		h.Iov, h.Control = &w.vectors[i], (*byte)(unsafe.Pointer(&w.marks[i]))
		h.SetIovlen(1)
		h.SetControllen(unix.CmsgLen(4))
	}
	return w, nil
}

// SetSource sets the source address of the frames that follow.
func (w *Writer) SetSource(source net.HardwareAddr) {
	w.Flush()
	copy(w.header[offloadLen+len(source):], source)
}

// Redirect sets the destination address and the priority of the frames that follow.
func (w *Writer) Redirect(peer [6]byte, priority uint32) {
	if [6]byte(w.header[offloadLen:]) == peer && priority == w.priority {
		return
	}
	// A priority is the socket's, and packets for two peers must not be joined.
	w.Flush()
	copy(w.header[offloadLen:], peer[:])
	if priority != w.priority {
		// This fails only without CAP_NET_ADMIN.
		_ = w.socket.Control(func(fd int) error {
			return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, int(int32(priority)))
		})
		w.priority = priority
	}
}

// Write copies a packet into the batch.
func (w *Writer) Write(packet []byte, mark uint32) {
	n := len(w.frames)
	if n > 0 && w.frames[n-1].mark == mark {
		start := w.frames[n-1].start + frameStart
		if whole, ok := w.last.join(w.arena[start:], packet); ok {
			w.arena = w.arena[:start+len(whole)]
			return
		}
	}
	if len(w.frames) == batchLen || len(w.arena)+frameStart+len(packet) > arenaLen {
		w.Flush()
	}
	w.finishFrame()
	w.frames = append(w.frames, frame{start: len(w.arena), mark: mark})
	etherType := uint16(unix.ETH_P_IP)
	if IsIPv6(packet) {
		etherType = unix.ETH_P_IPV6
	}
	be.PutUint16(w.header[frameStart-2:], etherType)
	w.arena = append(append(w.arena, w.header[:]...), packet...)
	w.last = startRun(packet)
}

func (w *Writer) finishFrame() {
	i := len(w.frames) - 1
	if i < 0 {
		return
	}
	f := &w.frames[i]
	b := w.arena[f.start:]
	w.last.finish(b[frameStart:], ethernetLen).encode(b)
	f.packets = w.last.packets
	w.vectors[i].Base = &b[0]
	w.vectors[i].SetLen(len(b))
	w.marks[i].mark = f.mark
}

// Flush sends the batch, in order.
func (w *Writer) Flush() {
	w.finishFrame()
	w.socket.SendBatch(w.messages[:len(w.frames)], func(i int) { w.lost(w.frames[i].packets) })
	w.arena, w.frames = w.arena[:0], w.frames[:0]
}

// Close discards whatever was not flushed.
func (w *Writer) Close() error { return w.socket.Close() }

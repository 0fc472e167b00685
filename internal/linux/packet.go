package linux

import (
	"encoding/binary"
	"unsafe"

	"golang.org/x/sys/unix"
)

// MAC is an Ethernet address.
type MAC [6]byte

// PacketConfig describes a packet socket.
type PacketConfig struct {
	Config
	// Link is the index of the socket's link. With 0 it receives from all links.
	Link int
	// EtherType selects the frames to receive: unix.ETH_P_ALL for all, 0 for none.
	EtherType uint16
	// Cooked leaves the Ethernet header to the kernel, in both directions.
	Cooked bool
	// IgnoreOutgoing leaves out the frames that the machine itself sends.
	IgnoreOutgoing bool
}

// OpenPacket opens a packet socket.
func OpenPacket(c PacketConfig) (*Socket, error) {
	kind := unix.SOCK_RAW
	if c.Cooked {
		kind = unix.SOCK_DGRAM
	}
	if c.IgnoreOutgoing {
		c.Options = append([]Option{{unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1}}, c.Options...)
	}
	// With protocol 0 nothing arrives before the filter is set and the socket is bound.
	return open(unix.AF_PACKET, kind, 0, &unix.SockaddrLinklayer{Protocol: Htons(c.EtherType), Ifindex: c.Link}, c.Config)
}

// Htons returns v with its bytes in network order.
func Htons(v uint16) uint16 { return binary.NativeEndian.Uint16([]byte{byte(v >> 8), byte(v)}) }

// JoinGroup has a link pass up the frames of a multicast group while the socket is open.
func (s *Socket) JoinGroup(link int, group MAC) error {
	request := unix.PacketMreq{Ifindex: int32(link), Type: unix.PACKET_MR_MULTICAST, Alen: uint16(len(group))}
	copy(request.Address[:], group[:])
	return s.addMembership(request)
}

// SetPromiscuous has a link pass up all frames while the socket is open.
func (s *Socket) SetPromiscuous(link int) error {
	return s.addMembership(unix.PacketMreq{Ifindex: int32(link), Type: unix.PACKET_MR_PROMISC})
}

func (s *Socket) addMembership(request unix.PacketMreq) error {
	return s.Control(func(fd int) error {
		return unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &request)
	})
}

// SendFrame sends a frame out of a link, and never waits. Only a cooked socket
// uses the destination.
func (s *Socket) SendFrame(link int, to MAC, etherType uint16, frame []byte) error {
	address := &unix.SockaddrLinklayer{Protocol: Htons(etherType), Ifindex: link, Halen: uint8(len(to))}
	copy(address.Addr[:], to[:])
	return s.Control(func(fd int) error { return unix.Sendto(fd, frame, unix.MSG_DONTWAIT, address) })
}

// PendingFrame reads a frame that has already arrived, and says by which link and
// from whom it came. It returns nil if there is none.
func (s *Socket) PendingFrame(buf []byte) (frame []byte, link int, from MAC) {
	_ = s.Control(func(fd int) error {
		n, address, err := unix.Recvfrom(fd, buf, unix.MSG_DONTWAIT)
		if source, ok := address.(*unix.SockaddrLinklayer); ok && err == nil {
			frame, link, from = buf[:n], source.Ifindex, MAC(source.Addr[:])
		}
		return err
	})
	return frame, link, from
}

// Matched returns how many frames have passed the socket's filter since the last
// call, including those that found the socket full.
func (s *Socket) Matched() (frames uint64) {
	_ = s.Control(func(fd int) error {
		stats, err := unix.GetsockoptTpacketStats(fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
		if err == nil {
			frames = uint64(stats.Packets)
		}
		return err
	})
	return frames
}

// Message is struct mmsghdr: one packet of a batch.
type Message struct {
	Header unix.Msghdr
	// Length is the size of a received packet.
	Length uint32
}

// ReceiveBatch waits for packets, and returns how many messages it has filled.
// Any error other than os.ErrClosed is temporary.
func (s *Socket) ReceiveBatch(batch []Message) (n int, err error) {
	err = s.poll(func(fd int) (err error) {
		n, err = batchCall(unix.SYS_RECVMMSG, fd, batch)
		return err
	})
	return n, err
}

// SendBatch sends messages in order, and never waits. It calls lost with the
// position of each message that the kernel would not take.
func (s *Socket) SendBatch(batch []Message, lost func(i int)) {
	_ = s.Control(func(fd int) error {
		for at := 0; at < len(batch); {
			n, err := batchCall(unix.SYS_SENDMMSG, fd, batch[at:])
			if err != nil {
				lost(at)
			}
			at += max(n, 1)
		}
		return nil
	})
}

// batchCall never blocks, so it spares the call Go's scheduler.
func batchCall(trap uintptr, fd int, batch []Message) (int, error) {
	n, _, errno := unix.RawSyscall6(trap, uintptr(fd), uintptr(unsafe.Pointer(&batch[0])), uintptr(len(batch)), unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

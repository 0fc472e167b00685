package carrier

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

const (
	// readBuffer takes all the frames that a box may have held for one name.
	readBuffer = maxHeldBytes
	// writeBuffer is less than a port's queue, so that a burst waits here rather
	// than overflow that. writePatience bounds the wait.
	writeBuffer   = 256 << 10
	writePatience = 50 * time.Millisecond
)

// socket is a raw socket behind a filter, which keeps all other traffic in the kernel.
type socket struct {
	file *os.File
	conn syscall.RawConn
	// drops is the kernel's count when it was last read.
	drops uint32
}

func openSocket(family, protocol int, filter []bpf.Instruction, prepare func(fd int) error) (*socket, error) {
	program, err := bpf.Assemble(filter)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Socket(family, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return nil, fmt.Errorf("opening a raw socket: %w", err)
	}
	// Without these, only bursts suffer.
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, readBuffer)
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, writeBuffer)
	s := &socket{file: os.NewFile(uintptr(fd), "raw socket")}
	attached := unix.SockFprog{Len: uint16(len(program)), Filter: (*unix.SockFilter)(unsafe.Pointer(&program[0]))}
	s.conn, err = s.file.SyscallConn()
	if err = errors.Join(err, unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &attached), prepare(fd)); err != nil {
		s.close()
		return nil, fmt.Errorf("setting up a raw socket: %w", err)
	}
	return s, nil
}

func (s *socket) close() { _ = s.file.Close() }

// serve calls take for each packet until the socket is closed. A packet that
// fills the buffer may have been longer.
func (s *socket) serve(take func(packet, control []byte)) {
	buffer, control := make([]byte, maxPacket+1), make([]byte, unix.CmsgSpace(unix.SizeofInet4Pktinfo))
	var n, controlLen int
	var err error
	once := func(fd uintptr) bool {
		n, controlLen, _, _, err = unix.Recvmsg(int(fd), buffer, control, 0)
		// Any other error is the news that the link went down, given once.
		return !errors.Is(err, unix.EAGAIN)
	}
	for {
		// Read also fails on a pending error, which another call clears.
		if s.conn.Read(once) != nil && s.conn.Control(func(fd uintptr) { once(fd) }) != nil {
			return
		}
		// Not inside Read, which close waits for.
		if err == nil {
			take(buffer[:n], control[:controlLen])
		}
	}
}

func (s *socket) send(parts [][]byte, control []byte, to unix.Sockaddr) (err error) {
	try := func(fd uintptr) bool {
		_, err = unix.SendmsgBuffers(int(fd), parts, control, to, 0)
		return !errors.Is(err, unix.EAGAIN)
	}
	if closed := s.conn.Control(func(fd uintptr) { try(fd) }); closed != nil || !errors.Is(err, unix.EAGAIN) {
		return errors.Join(closed, err)
	}
	_ = s.file.SetWriteDeadline(time.Now().Add(writePatience))
	late := s.conn.Write(try)
	return errors.Join(late, err)
}

// overruns returns how many packets have found the socket full since the last call.
func (s *socket) overruns() (n uint64) {
	_ = s.conn.Control(func(fd uintptr) {
		var info [unix.SK_MEMINFO_VARS]uint32
		size := uint32(unsafe.Sizeof(info))
		if _, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_MEMINFO, uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0); errno == 0 {
			n, s.drops = uint64(info[unix.SK_MEMINFO_DROPS]-s.drops), info[unix.SK_MEMINFO_DROPS]
		}
	})
	return n
}

func wireOrder(n uint16) uint16 { return binary.NativeEndian.Uint16([]byte{byte(n >> 8), byte(n)}) }

// openEdge takes the untagged frames of some EtherTypes, whatever their
// destination. A socket bound to one EtherType would also get those of VLANs that
// the box is not on, with no trace of their tag.
func openEdge(link int, etherTypes []uint16) (*socket, error) {
	filter := []bpf.Instruction{bpf.LoadAbsolute{Off: 12, Size: 2}}
	for i, t := range etherTypes {
		filter = append(filter, bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(t), SkipTrue: uint8(len(etherTypes) - i)})
	}
	filter = append(filter, bpf.RetConstant{},
		bpf.LoadExtension{Num: bpf.ExtVLANTagPresent}, bpf.JumpIf{Cond: bpf.JumpEqual, SkipTrue: 1}, bpf.RetConstant{}, bpf.RetConstant{Val: 1 << 20})
	return openSocket(unix.AF_PACKET, 0, filter, func(fd int) error {
		return errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
			unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &unix.PacketMreq{Ifindex: int32(link), Type: unix.PACKET_MR_PROMISC}),
			unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: wireOrder(unix.ETH_P_ALL), Ifindex: link}))
	})
}

// Between boxes a frame travels in GRE with a key (RFC 2784, RFC 2890), as
// Transparent Ethernet Bridging.
const (
	greStart  = 0x2000_6558
	greLen    = 8
	ipLen     = 20
	maxPacket = 65535
	maxFrame  = maxPacket - ipLen - greLen
)

func openCore() (*socket, error) {
	filter := []bpf.Instruction{
		bpf.LoadMemShift{}, bpf.LoadIndirect{Size: 4},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: greStart, SkipTrue: 1}, bpf.RetConstant{}, bpf.RetConstant{Val: maxPacket},
	}
	return openSocket(unix.AF_INET, unix.IPPROTO_GRE, filter, func(fd int) error {
		return errors.Join(
			unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_PKTINFO, 1),
			// No sender could be told of an MTU, so any hop may fragment.
			unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT))
	})
}

func (s *socket) sendGRE(frame []byte, from, to netip.Addr, key uint32) error {
	header := binary.BigEndian.AppendUint64(nil, greStart<<32|uint64(key))
	return s.send([][]byte{header, frame}, unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: from.As4()}), &unix.SockaddrInet4{Addr: to.As4()})
}

// tunneled is a packet of the core's socket.
type tunneled struct {
	link   int
	source netip.Addr
	key    uint32
	frame  []byte
}

func parseGRE(packet, control []byte) (t tunneled, ok bool) {
	if len(packet) < ipLen || len(control) < unix.CmsgLen(4) {
		return t, false
	}
	gre := packet[min(int(packet[0]&0xf)*4, len(packet)):]
	if len(gre) < greLen+ethernetLen || binary.BigEndian.Uint32(gre) != greStart {
		return t, false
	}
	// The only control message is a struct in_pktinfo, which starts with the link.
	link := int(binary.NativeEndian.Uint32(control[unix.CmsgLen(0):]))
	return tunneled{link, netip.AddrFrom4([4]byte(packet[12:])), binary.BigEndian.Uint32(gre[4:]), gre[greLen:]}, true
}

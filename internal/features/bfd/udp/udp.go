// Package udp has the sockets of BFD and of path checks. They serve both address
// families, never block a sender, and can be read dry before a timer is judged.
package udp

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// FullTTL is the TTL that packets are sent with. One that arrives with it has crossed no router.
	FullTTL = 255
	// Packets are marked as network control (CS6), and take the first band of a
	// port's queue, so that they get through a saturated port.
	networkControl = 0xc0
	queuePriority  = 6
	// noChecksum6 is UDP_NO_CHECK6_RX. The BPF program leaves the checksum of an answer 0.
	noChecksum6 = 102
)

// Socket is a UDP socket. Drain must not be called twice at once.
type Socket struct {
	conn *net.UDPConn
	raw  syscall.RawConn
	// No packet of either protocol is longer.
	payload [256]byte
	control [256]byte
}

// Listen opens a socket. With no address it takes packets for all of the machine's.
func Listen(address netip.AddrPort) (*Socket, error) {
	config := net.ListenConfig{Control: func(network, _ string, raw syscall.RawConn) (err error) {
		options := [][3]int{
			{unix.IPPROTO_IP, unix.IP_TTL, FullTTL}, {unix.IPPROTO_IP, unix.IP_TOS, networkControl},
			{unix.IPPROTO_IP, unix.IP_RECVTTL, 1}, {unix.IPPROTO_IP, unix.IP_PKTINFO, 1},
			{unix.SOL_SOCKET, unix.SO_PRIORITY, queuePriority}, {unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1},
		}
		if network == "udp6" {
			options = append(options, [][3]int{
				{unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, FullTTL}, {unix.IPPROTO_IPV6, unix.IPV6_TCLASS, networkControl},
				{unix.IPPROTO_IPV6, unix.IPV6_RECVHOPLIMIT, 1}, {unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1}, {unix.IPPROTO_UDP, noChecksum6, 1},
			}...)
		}
		controlErr := raw.Control(func(fd uintptr) {
			for _, o := range options {
				err = errors.Join(err, unix.SetsockoptInt(int(fd), o[0], o[1], o[2]))
			}
			// Room for a round of answers from hundreds of boxes. This needs CAP_NET_ADMIN, which a box has.
			_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 4<<20)
		})
		return errors.Join(controlErr, err)
	}}
	conn, err := config.ListenPacket(context.Background(), "udp", net.UDPAddrFromAddrPort(address).String())
	if err != nil {
		return nil, err
	}
	s := &Socket{conn: conn.(*net.UDPConn)}
	s.raw, err = s.conn.SyscallConn()
	return s, err
}

// Port returns the socket's own port.
func (s *Socket) Port() uint16 { return s.conn.LocalAddr().(*net.UDPAddr).AddrPort().Port() }

// Close also ends a Wait.
func (s *Socket) Close() { s.conn.Close() }

// Send reports no error. A packet that cannot be sent is lost as it could be on
// the wire, and the peer's timer draws the conclusion.
func (s *Socket) Send(payload []byte, to netip.AddrPort) {
	var address unix.Sockaddr = &unix.SockaddrInet6{Addr: to.Addr().As16(), Port: int(to.Port())}
	if to.Addr().Is4() {
		address = &unix.SockaddrInet4{Addr: to.Addr().As4(), Port: int(to.Port())}
	}
	_ = s.raw.Control(func(fd uintptr) { _ = unix.Sendto(int(fd), payload, unix.MSG_DONTWAIT, address) })
}

// Wait returns when a datagram may be waiting, or with an error once the socket is closed.
func (s *Socket) Wait() error {
	return s.raw.Read(func(fd uintptr) bool {
		_, _, err := unix.Recvfrom(int(fd), nil, unix.MSG_PEEK|unix.MSG_DONTWAIT)
		return !errors.Is(err, unix.EAGAIN)
	})
}

// Datagram is a packet that has arrived. Its payload is valid until the next one is read.
type Datagram struct {
	From    netip.Addr
	Payload []byte
	TTL     int
	// Link is the index of the interface that it came by.
	Link    int
	Arrived time.Time
}

// Drain reads the datagrams that are waiting, up to a limit that keeps a flood
// from delaying our own packets.
func (s *Socket) Drain(take func(Datagram)) {
	const limit = 8192
	_ = s.raw.Control(func(fd uintptr) { // It fails only once the socket is closed.
		for range limit {
			n, controlLength, _, from, err := unix.Recvmsg(int(fd), s.payload[:], s.control[:], unix.MSG_DONTWAIT)
			if err != nil {
				return
			}
			d := Datagram{Payload: s.payload[:n]}
			switch from := from.(type) {
			case *unix.SockaddrInet4:
				d.From = netip.AddrFrom4(from.Addr)
			case *unix.SockaddrInet6:
				d.From = netip.AddrFrom16(from.Addr).Unmap()
			}
			d.readControl(s.control[:controlLength])
			take(d)
		}
	})
}

func (d *Datagram) readControl(control []byte) {
	for len(control) > 0 {
		header, data, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil {
			return
		}
		switch [2]int32{header.Level, header.Type} {
		case [2]int32{unix.IPPROTO_IP, unix.IP_TTL}, [2]int32{unix.IPPROTO_IPV6, unix.IPV6_HOPLIMIT}:
			d.TTL = int(binary.NativeEndian.Uint32(data))
		case [2]int32{unix.IPPROTO_IP, unix.IP_PKTINFO}:
			d.Link = int(binary.NativeEndian.Uint32(data))
		case [2]int32{unix.IPPROTO_IPV6, unix.IPV6_PKTINFO}:
			d.Link = int(binary.NativeEndian.Uint32(data[net.IPv6len:]))
		case [2]int32{unix.SOL_SOCKET, unix.SO_TIMESTAMPNS}:
			d.Arrived = time.Unix((*unix.Timespec)(unsafe.Pointer(&data[0])).Unix())
		}
		control = rest
	}
}

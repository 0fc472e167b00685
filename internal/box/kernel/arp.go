package kernel

import (
	"errors"
	"fmt"
	"net/netip"
	"os"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// ARP asks neighbors whether they are there. It belongs to one goroutine.
type ARP struct{ fd int }

// The layout of an ARP message for IPv4 over Ethernet (RFC 826).
const (
	arpSenderMAC = 8
	arpSender    = 14
	arpTarget    = 24
	arpLen       = 28
)

var arpReplies = []bpf.Instruction{bpf.LoadAbsolute{Off: 6, Size: 2}, bpf.JumpIf{Val: 2, SkipFalse: 1}, accept, reject}

// NewARP opens a socket that hears the ARP replies of every link.
func NewARP() (*ARP, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, int(swapped(unix.ETH_P_ARP)))
	if err != nil {
		return nil, fmt.Errorf("opening a socket for ARP: %w", err)
	}
	// Best effort: room for the replies of a large exchange.
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 4<<20)
	if err := attachFilter(fd, arpReplies); err != nil {
		return nil, errors.Join(os.NewSyscallError("setsockopt", err), unix.Close(fd))
	}
	return &ARP{fd}, nil
}

// Ask sends one request to a MAC address, or to all if that is zero.
func (a *ARP) Ask(link Link, target netip.Addr, mac [6]byte) error {
	request := [arpLen]byte{0, unix.ARPHRD_ETHER, 0x08, 0x00, 6, 4, 0, 1}
	copy(request[arpSenderMAC:], link.MAC)
	for i, own := range link.Addresses {
		if i == 0 || own.Contains(target) && !link.Addresses[0].Contains(target) {
			copy(request[arpSender:], own.Addr().AsSlice())
		}
	}
	copy(request[arpTarget:], target.AsSlice())
	if mac == [6]byte{} {
		mac = [6]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	}
	to := &unix.SockaddrLinklayer{Protocol: swapped(unix.ETH_P_ARP), Ifindex: link.Index, Halen: 6}
	copy(to.Addr[:], mac[:])
	return unix.Sendto(a.fd, request[:], 0, to)
}

// Replies passes on the replies that have arrived, without waiting for more.
func (a *ARP) Replies(each func(from Hop, mac [6]byte)) {
	var reply [arpLen]byte
	for range 1 << 16 { // a flood must not hold the caller
		n, from, err := unix.Recvfrom(a.fd, reply[:], 0)
		if err != nil {
			return
		}
		if link, ok := from.(*unix.SockaddrLinklayer); ok && n == arpLen {
			each(Hop{link.Ifindex, address(reply[arpSender : arpSender+4])}, [6]byte(reply[arpSenderMAC:]))
		}
	}
}

// Close releases the socket.
func (a *ARP) Close() error { return unix.Close(a.fd) }

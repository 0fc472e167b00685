package tun

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// Sender sends whole IP packets as the machine's own. They cross netfilter's
// output hook, where a Writer's cross the forward hook.
type Sender struct{ fd, fd6 int }

// NewSender opens a Sender. Send fails in a family whose socket was refused.
func NewSender() Sender {
	open := func(family int) int {
		fd, _ := unix.Socket(family, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.IPPROTO_RAW)
		// This fails only without CAP_NET_ADMIN, which every box has.
		_ = unix.SetsockoptString(fd, unix.SOL_SOCKET, unix.SO_MARK, string(binary.NativeEndian.AppendUint32(nil, linux.MarkKernelRoutes)))
		return fd
	}
	return Sender{open(unix.AF_INET), open(unix.AF_INET6)}
}

// Send sends a packet by the kernel's route to an address, which need not be
// its destination.
func (s Sender) Send(packet []byte, via netip.Addr) error {
	if via.Is4() {
		return unix.Sendto(s.fd, packet, 0, &unix.SockaddrInet4{Addr: via.As4()})
	}
	return unix.Sendto(s.fd6, packet, 0, &unix.SockaddrInet6{Addr: via.As16()})
}

// Close closes the sockets.
func (s Sender) Close() {
	_ = unix.Close(s.fd)
	_ = unix.Close(s.fd6)
}

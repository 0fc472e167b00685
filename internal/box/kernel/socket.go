// Package kernel reads and changes the network state of Linux: links, routes,
// rules and neighbors. It uses netlink alone, so /proc/sys may be read-only.
package kernel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

var native = binary.NativeEndian

// socket is a netlink socket that allocates nothing for a reply. The netlink
// library keeps a whole dump in memory and allocates for each message, which
// suits neither a million routes nor a question asked for a packet.
type socket struct {
	fd       int
	sequence uint32
	buf      []byte
}

func openSocket() (*socket, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("opening a netlink socket: %w", err)
	}
	// This makes the kernel filter dumps. Callers check again, for kernels
	// that cannot.
	_ = unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_GET_STRICT_CHK, 1)
	return &socket{fd: fd, buf: make([]byte, 32<<10)}, nil
}

func (s *socket) close() { _ = unix.Close(s.fd) }

// ask sends a request and passes the body of each reply to each.
func (s *socket) ask(kind, flags uint16, body []byte, each func([]byte)) error {
	s.sequence++
	request := native.AppendUint32(s.buf[:0], uint32(unix.NLMSG_HDRLEN+len(body)))
	request = native.AppendUint16(native.AppendUint16(request, kind), unix.NLM_F_REQUEST|flags)
	request = native.AppendUint32(native.AppendUint32(request, s.sequence), 0)
	if _, err := unix.Write(s.fd, append(request, body...)); err != nil {
		return err
	}
	for {
		n, err := unix.Read(s.fd, s.buf)
		if errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil {
			return err
		}
		for kind, m := range messages(s.buf[:n]) {
			if native.Uint32(m[8:]) != s.sequence {
				continue
			}
			body := m[unix.NLMSG_HDRLEN:]
			if kind == unix.NLMSG_DONE || kind == unix.NLMSG_ERROR {
				if len(body) >= 4 && native.Uint32(body) != 0 {
					return unix.Errno(-native.Uint32(body))
				}
				return nil
			}
			each(body)
			if flags&unix.NLM_F_DUMP == 0 {
				return nil
			}
		}
	}
}

// messages yields the type and the whole of each netlink message in b.
func messages(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= unix.NLMSG_HDRLEN {
			n := int(native.Uint32(b))
			if n < unix.NLMSG_HDRLEN || n > len(b) || !yield(native.Uint16(b[4:]), b[:n]) {
				return
			}
			b = b[min(align(n), len(b)):]
		}
	}
}

// attributes yields the type and value of each attribute in b.
func attributes(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= unix.SizeofRtAttr {
			n := int(native.Uint16(b))
			if n < unix.SizeofRtAttr || n > len(b) || !yield(native.Uint16(b[2:]), b[unix.SizeofRtAttr:n]) {
				return
			}
			b = b[min(align(n), len(b)):]
		}
	}
}

// attribute returns the value of one attribute in b, or nil.
func attribute(b []byte, wanted uint16) []byte {
	for kind, v := range attributes(b) {
		if kind == wanted {
			return v
		}
	}
	return nil
}

func align(n int) int { return (n + 3) &^ 3 }

// whole repeats a dump of the netlink library that a change interrupted.
func whole[T any](dump func() ([]T, error)) ([]T, error) {
	for try := 0; ; try++ {
		all, err := dump()
		if !errors.Is(err, netlink.ErrDumpInterrupted) || try == 10 {
			return all, err
		}
	}
}

func attachFilter(fd int, program []bpf.Instruction) error {
	return setFilter(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, program)
}

func setFilter(fd, level, option int, program []bpf.Instruction) error {
	raw, err := bpf.Assemble(program)
	if err != nil {
		return err
	}
	filter := make([]unix.SockFilter, len(raw))
	for i, r := range raw {
		filter[i] = unix.SockFilter{Code: r.Op, Jt: r.Jt, Jf: r.Jf, K: r.K}
	}
	return unix.SetsockoptSockFprog(fd, level, option, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]})
}

// The verdicts of a socket filter.
var (
	accept = bpf.RetConstant{Val: 1 << 16}
	reject = bpf.RetConstant{}
)

// swapped is htons: v with its bytes in network order.
func swapped(v uint16) uint16 { return native.Uint16(binary.BigEndian.AppendUint16(nil, v)) }

// number returns the first 32 bits of an address.
func number(a netip.Addr) uint32 { return binary.BigEndian.Uint32(a.AsSlice()) }

func address(b []byte) netip.Addr {
	a, _ := netip.AddrFromSlice(b)
	return a.Unmap()
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

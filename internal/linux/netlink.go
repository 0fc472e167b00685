package linux

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

var native = binary.NativeEndian

// DatagramSize is the size of the largest datagram that the kernel makes for a dump.
const DatagramSize = 32 << 10

// Netlink is a routing netlink socket that allocates nothing for a reply. The
// netlink library keeps a whole dump in memory and allocates for each message,
// which suits neither a million routes nor a lookup made for a packet. It belongs
// to one goroutine.
type Netlink struct {
	fd       int
	sequence uint32
	buf      []byte
}

// OpenNetlink opens a Netlink.
func OpenNetlink() (*Netlink, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("opening a netlink socket: %w", err)
	}
	// This makes the kernel filter dumps. Callers check again, for kernels
	// that cannot.
	_ = unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_GET_STRICT_CHK, 1)
	return &Netlink{fd: fd, buf: make([]byte, DatagramSize)}, nil
}

// Close closes the socket.
func (s *Netlink) Close() { _ = unix.Close(s.fd) }

// Request sends a request and passes the body of each reply to each. Use Dump
// for a table that may change while it is read.
func (s *Netlink) Request(kind, flags uint16, body []byte, each func([]byte)) error {
	return s.request(kind, flags, body, func(m []byte, _ int) { each(m) })
}

// request also passes on the offset in its datagram at which each reply ends.
func (s *Netlink) request(kind, flags uint16, body []byte, each func(body []byte, end int)) error {
	s.sequence++
	if _, err := unix.Write(s.fd, AppendRequest(s.buf[:0], kind, flags, s.sequence, body)); err != nil {
		return err
	}
	for {
		n, err := unix.Read(s.fd, s.buf)
		if errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil {
			return err
		}
		end := 0
		for kind, m := range Messages(s.buf[:n]) {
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
			end += len(m)
			each(body, end)
			if flags&unix.NLM_F_DUMP == 0 {
				return nil
			}
		}
	}
}

// AppendRequest appends a netlink request to b.
func AppendRequest(b []byte, kind, flags uint16, sequence uint32, body []byte) []byte {
	b = native.AppendUint32(b, uint32(unix.NLMSG_HDRLEN+len(body)))
	b = native.AppendUint16(native.AppendUint16(b, kind), unix.NLM_F_REQUEST|flags)
	return append(native.AppendUint32(native.AppendUint32(b, sequence), 0), body...)
}

// Messages yields the type and the whole of each netlink message in b.
func Messages(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= unix.NLMSG_HDRLEN {
			n := int(native.Uint32(b))
			if n < unix.NLMSG_HDRLEN || n > len(b) || !yield(native.Uint16(b[4:]), b[:n]) {
				return
			}
			b = b[min(Align(n), len(b)):]
		}
	}
}

// Attributes yields the type and value of each attribute in b.
func Attributes(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= unix.SizeofRtAttr {
			n := int(native.Uint16(b))
			if n < unix.SizeofRtAttr || n > len(b) || !yield(native.Uint16(b[2:]), b[unix.SizeofRtAttr:n]) {
				return
			}
			b = b[min(Align(n), len(b)):]
		}
	}
}

// Attribute returns the value of one attribute in b, or nil.
func Attribute(b []byte, wanted uint16) []byte {
	for kind, v := range Attributes(b) {
		if kind == wanted {
			return v
		}
	}
	return nil
}

// Align rounds a length up as netlink does.
func Align(n int) int { return (n + 3) &^ 3 }

// Consistent repeats a dump of the netlink library while the kernel says that a
// change interrupted it. The kernel says so for links, addresses and nftables.
func Consistent[T any](dump func() ([]T, error)) ([]T, error) {
	for try := 0; ; try++ {
		all, err := dump()
		if !errors.Is(err, netlink.ErrDumpInterrupted) || try == 10 {
			return all, err
		}
	}
}

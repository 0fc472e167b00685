package nft

import (
	"encoding/binary"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// Conn commits batches. It belongs to one goroutine at a time.
type Conn struct {
	socket *linux.Socket
	// portID identifies the Conn in the kernel's notifications.
	portID uint32
}

// Open opens a Conn.
func Open() (*Conn, error) {
	socket, err := linux.Subscribe(unix.NETLINK_NETFILTER, 0, linux.Config{WriteBuffer: 8 << 20})
	if err != nil {
		return nil, err
	}
	c := &Conn{socket: socket}
	return c, socket.Control(func(fd int) error {
		address, err := unix.Getsockname(fd)
		if address, ok := address.(*unix.SockaddrNetlink); ok {
			c.portID = address.Pid
		}
		return err
	})
}

// Close closes a Conn, which may be nil. The tables that it owns go with it.
func (c *Conn) Close() {
	if c != nil {
		_ = c.socket.Close()
	}
}

// Commit applies a batch whole or not at all, and returns its first error.
func (c *Conn) Commit(b *Batch) error {
	subsystem := []byte{0, unix.NFNETLINK_V0, 0, unix.NFNL_SUBSYS_NFTABLES}
	begin := linux.AppendRequest(nil, unix.NFNL_MSG_BATCH_BEGIN, 0, 0, subsystem)
	end := linux.AppendRequest(nil, unix.NFNL_MSG_BATCH_END, 0, 0, subsystem)
	return c.socket.Control(func(fd int) error {
		_, first := unix.Writev(fd, [][]byte{begin, b.messages, end})
		// The kernel has dealt with the batch by now, and has answered only with errors.
		overflowed := false
		for {
			var reply [unix.NLMSG_HDRLEN + 4]byte
			_, _, err := unix.Recvfrom(fd, reply[:], unix.MSG_DONTWAIT)
			switch {
			case errors.Is(err, unix.ENOBUFS):
				overflowed = true // The earliest errors are still there.
			case err != nil && first == nil && overflowed:
				return unix.ENOBUFS
			case err != nil:
				return first
			case first == nil:
				first = unix.Errno(-binary.NativeEndian.Uint32(reply[unix.NLMSG_HDRLEN:]))
			}
		}
	})
}

// ChangedByOthers reports whether a datagram of notifications tells of a change to
// a table that did not come from this Conn.
func (c *Conn) ChangedByOthers(t Table, datagram []byte) bool {
	const portID, attributes = 12, unix.NLMSG_HDRLEN + 4 // after struct nfgenmsg
	for _, m := range linux.Messages(datagram) {
		if len(m) >= attributes && binary.NativeEndian.Uint32(m[portID:]) != c.portID && m[unix.NLMSG_HDRLEN] == t.Family &&
			unix.ByteSliceToString(linux.Attribute(m[attributes:], 1)) == t.kernelName() {
			return true
		}
	}
	return false
}

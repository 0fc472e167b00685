// Package linux holds the plumbing that the box and its features share: netlink
// requests and notifications, link watching, and packet and raw sockets. It knows
// nothing of locators, ports or configuration.
package linux

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// The verdicts of a socket filter.
var (
	Accept = bpf.RetConstant{Val: 1 << 20}
	Reject = bpf.RetConstant{}
)

// MarkKernelRoutes is the mark of a packet, or of a route lookup, that goes by the
// kernel's routes even while the machine's own packets follow a box's table.
const MarkKernelRoutes = 0xa5d00000

// Option is a socket option with an integer value.
type Option struct{ Level, Name, Value int }

// Config describes a socket.
type Config struct {
	// Waits must be set if Receive, ReceiveBatch or SendWithin is used. It registers
	// the socket with Go's poller, which costs the kernel a wake-up for each packet.
	Waits bool
	// Filter is in force before the socket is bound. Nil accepts everything.
	Filter []bpf.Instruction
	// ReadBuffer and WriteBuffer are in bytes, and 0 leaves the default. Failing
	// to get them is no error, as only bursts suffer.
	ReadBuffer, WriteBuffer int
	Options                 []Option
}

// Socket is a packet, raw IP or netlink socket. Any goroutine may use it. After
// Close its methods fail, and those that wait return.
type Socket struct {
	file *os.File
	conn syscall.RawConn
	// mu keeps fd open during Control. Going through conn instead would allocate.
	mu sync.RWMutex
	fd int // -1 after Close
	// drops is the kernel's count when it was last read.
	drops atomic.Uint32
}

// OpenRawIP opens a socket for the IPv4 packets of one protocol.
func OpenRawIP(protocol int, c Config) (*Socket, error) {
	return open(unix.AF_INET, unix.SOCK_RAW, protocol, nil, c)
}

func open(family, kind, protocol int, address unix.Sockaddr, c Config) (*Socket, error) {
	if c.Waits {
		kind |= unix.SOCK_NONBLOCK
	}
	fd, err := unix.Socket(family, kind|unix.SOCK_CLOEXEC, protocol)
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("%w: the process lacks CAP_NET_RAW; run it as root, or add that (docker: --cap-add, systemd: AmbientCapabilities=)", err)
	} else if err != nil {
		return nil, fmt.Errorf("opening a socket: %w", err)
	}
	s := &Socket{fd: fd, file: os.NewFile(uintptr(fd), "socket")}
	s.conn, _ = s.file.SyscallConn() // fails only for a nil file
	for name, size := range map[int]int{unix.SO_RCVBUFFORCE: c.ReadBuffer, unix.SO_SNDBUFFORCE: c.WriteBuffer} {
		if size > 0 {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, name, size)
		}
	}
	for _, o := range c.Options {
		err = cmp.Or(err, unix.SetsockoptInt(fd, o.Level, o.Name, o.Value))
	}
	if err == nil && c.Filter != nil {
		err = s.SetFilter(c.Filter)
	}
	if err == nil && address != nil {
		err = unix.Bind(fd, address)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("setting up a socket: %w", err), s.Close())
	}
	return s, nil
}

// Close closes the socket.
func (s *Socket) Close() error {
	s.mu.Lock()
	s.fd = -1
	s.mu.Unlock()
	return s.file.Close()
}

// Control calls f with the socket's descriptor, which stays open meanwhile.
func (s *Socket) Control(f func(fd int) error) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.fd < 0 {
		return os.ErrClosed
	}
	return f(s.fd)
}

// SetFilter replaces the socket's filter.
func (s *Socket) SetFilter(program []bpf.Instruction) error {
	return s.SetProgram(unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, program)
}

// SetProgram sets a socket option whose value is a classic BPF program.
func (s *Socket) SetProgram(level, name int, program []bpf.Instruction) error {
	raw, err := bpf.Assemble(program)
	if err != nil {
		return err
	}
	value := unix.SockFprog{Len: uint16(len(raw)), Filter: (*unix.SockFilter)(unsafe.Pointer(&raw[0]))}
	return s.Control(func(fd int) error { return unix.SetsockoptSockFprog(fd, level, name, &value) })
}

// poll calls read, and again whenever the socket becomes readable, for as long
// as read returns EAGAIN. It returns read's other result, or os.ErrClosed.
func (s *Socket) poll(read func(fd int) error) (err error) {
	failed := s.conn.Read(func(fd uintptr) bool {
		err = read(int(fd))
		return !errors.Is(err, unix.EAGAIN)
	})
	if failed != nil {
		// The poller also gives up on a pending error, such as ENETDOWN after the
		// link went down. Reading clears that error.
		return s.Control(read)
	}
	return err
}

// Receive waits for a packet, and returns its size and that of its control
// messages. Any error other than os.ErrClosed is temporary.
func (s *Socket) Receive(packet, control []byte) (n, controlLen int, err error) {
	err = s.poll(func(fd int) (err error) {
		n, controlLen, _, _, err = unix.Recvmsg(fd, packet, control, 0)
		return err
	})
	return max(n, 0), controlLen, err
}

// SendWithin sends the parts as one packet. If the socket's buffer is full, it
// waits for room, up to a limit.
func (s *Socket) SendWithin(limit time.Duration, parts [][]byte, control []byte, to unix.Sockaddr) error {
	send := func(fd int) error {
		_, err := unix.SendmsgBuffers(fd, parts, control, to, 0)
		return err
	}
	err := s.Control(send)
	if !errors.Is(err, unix.EAGAIN) {
		return err
	}
	_ = s.file.SetWriteDeadline(time.Now().Add(limit))
	late := s.conn.Write(func(fd uintptr) bool {
		err = send(int(fd))
		return !errors.Is(err, unix.EAGAIN)
	})
	return errors.Join(late, err)
}

// Overruns returns how many packets have found the socket full since the last call.
func (s *Socket) Overruns() (n uint64) {
	_ = s.Control(func(fd int) error {
		var info [unix.SK_MEMINFO_VARS]uint32
		size := uint32(unsafe.Sizeof(info))
		before := s.drops.Load()
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
			uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
		if errno == 0 && s.drops.CompareAndSwap(before, info[unix.SK_MEMINFO_DROPS]) {
			n = uint64(info[unix.SK_MEMINFO_DROPS] - before)
		}
		return nil
	})
	return n
}

// Package ether reads and writes whole Ethernet frames, in batches.
package ether

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Headroom is the free space in front of each frame that is read.
const Headroom = 64

const (
	batchLen = 32
	// slotSize holds a frame of the largest MTU. Pages that no frame reaches
	// are never touched.
	slotSize = Headroom + 14 + 1<<16
	// socketBuffer rides out a few milliseconds at the portable path's speed.
	socketBuffer = 4 << 20
)

// MAC is an Ethernet address.
type MAC [6]byte

// Socket takes the frames of one EtherType.
type Socket struct {
	file    *os.File
	conn    syscall.RawConn
	dropped atomic.Uint64
	served  chan struct{}
}

// AnyType makes a socket take every frame of its link.
const AnyType = unix.ETH_P_ALL

// Open opens a socket on a link, or on all if the index is 0.
func Open(etherType uint16, link int) (*Socket, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if errors.Is(err, unix.EPERM) {
		return nil, errors.New("the process lacks CAP_NET_RAW; run it as root, or add that (docker: --cap-add, systemd: AmbientCapabilities=)")
	} else if err != nil {
		return nil, fmt.Errorf("opening a packet socket: %w", err)
	}
	// Each of these only makes it faster.
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer)
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer)
	_ = unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1)
	s := &Socket{file: os.NewFile(uintptr(fd), "packet socket")}
	if err = unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: wireOrder(etherType), Ifindex: link}); err == nil {
		s.conn, err = s.file.SyscallConn()
	}
	if err != nil {
		s.file.Close()
		return nil, fmt.Errorf("binding a packet socket: %w", err)
	}
	return s, nil
}

func wireOrder(n uint16) uint16 { return binary.NativeEndian.Uint16([]byte{byte(n >> 8), byte(n)}) }

// Join has a link's hardware pass up the frames of a group.
func (s *Socket) Join(link int, group MAC) (err error) {
	request := unix.PacketMreq{Ifindex: int32(link), Type: unix.PACKET_MR_MULTICAST, Alen: uint16(len(group))}
	copy(request.Address[:], group[:])
	closed := s.conn.Control(func(fd uintptr) {
		err = unix.SetsockoptPacketMreq(int(fd), unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &request)
	})
	return errors.Join(closed, err)
}

// Send writes one frame to a link, and never waits.
func (s *Socket) Send(link int, frame []byte) (err error) {
	closed := s.conn.Control(func(fd uintptr) {
		err = unix.Sendto(int(fd), frame, 0, &unix.SockaddrLinklayer{Ifindex: link, Protocol: typeOf(frame)})
	})
	return errors.Join(closed, err)
}

func typeOf(frame []byte) uint16 { return binary.NativeEndian.Uint16(frame[12:]) }

// Handler takes the frame at buf[Headroom:], which came in by a link. It may
// return a part of buf as a frame to send, and the link to send it by.
type Handler func(from int, buf []byte) (frame []byte, to int)

// message is struct mmsghdr.
type message struct {
	header unix.Msghdr
	length uint32
}

type batch struct {
	messages  [batchLen]message
	vectors   [batchLen]unix.Iovec
	addresses [batchLen]unix.RawSockaddrLinklayer
}

func (b *batch) set(i int, data []byte) {
	b.vectors[i].Base = &data[0]
	b.vectors[i].SetLen(len(data))
	b.messages[i].header = unix.Msghdr{Name: (*byte)(unsafe.Pointer(&b.addresses[i])), Namelen: unix.SizeofSockaddrLinklayer, Iov: &b.vectors[i], Iovlen: 1}
}

func (b *batch) call(trap, fd uintptr, from, to int) (int, syscall.Errno) {
	n, _, errno := unix.Syscall6(trap, fd, uintptr(unsafe.Pointer(&b.messages[from])), uintptr(to-from), 0, 0, 0)
	return int(n), errno
}

// Serve starts a goroutine that gives each frame to handle, in order, until
// Close. It calls lost for each frame that a link would not take.
func (s *Socket) Serve(handle Handler, lost func()) {
	s.served = make(chan struct{})
	arena, in, out := make([]byte, batchLen*slotSize), new(batch), new(batch)
	for i := range batchLen {
		in.set(i, arena[i*slotSize+Headroom:][:slotSize-Headroom])
	}
	once := func(fd uintptr) (done bool) {
		n, errno := in.call(unix.SYS_RECVMMSG, fd, 0, batchLen)
		if errno != 0 {
			// Any other error is the news that the link went down, given once.
			return errno != unix.EAGAIN
		}
		count := 0
		for i := range n {
			if frame, to := handle(int(in.addresses[i].Ifindex), arena[i*slotSize:][:Headroom+in.messages[i].length]); frame != nil {
				out.addresses[count] = unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Ifindex: int32(to), Protocol: typeOf(frame)}
				out.set(count, frame)
				count++
			}
			in.messages[i].header.Namelen = unix.SizeofSockaddrLinklayer
		}
		for at := 0; at < count; at += n {
			if n, errno = out.call(unix.SYS_SENDMMSG, fd, at, count); errno != 0 {
				n = 1
				lost()
			}
		}
		return true
	}
	go func() {
		defer close(s.served)
		for {
			// Read also fails on a pending error, which another call clears.
			if s.conn.Read(once) != nil && s.conn.Control(func(fd uintptr) { once(fd) }) != nil {
				return
			}
		}
	}()
}

// Dropped counts the frames that came faster than they were read.
func (s *Socket) Dropped() uint64 {
	_ = s.conn.Control(func(fd uintptr) {
		if stats, err := unix.GetsockoptTpacketStats(int(fd), unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
			s.dropped.Add(uint64(stats.Drops))
		}
	})
	return s.dropped.Load()
}

// Close closes the socket, and waits for Serve to end.
func (s *Socket) Close() {
	s.file.Close()
	if s.served != nil {
		<-s.served
	}
}

// Package ether reads and writes whole Ethernet frames, in batches.
package ether

import (
	"encoding/binary"
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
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
type MAC = linux.MAC

// Socket takes the frames of one EtherType.
type Socket struct {
	*linux.Socket
	dropped atomic.Uint64
	serving sync.WaitGroup
}

// AnyType makes a socket take every frame of its link.
const AnyType = unix.ETH_P_ALL

// Open opens a socket on a link, or on all if the index is 0.
func Open(etherType uint16, link int) (*Socket, error) {
	socket, err := linux.OpenPacket(linux.PacketConfig{
		Config: linux.Config{Waits: true, ReadBuffer: socketBuffer, WriteBuffer: socketBuffer}, Link: link, EtherType: etherType, IgnoreOutgoing: true,
	})
	if err != nil {
		return nil, err
	}
	return &Socket{Socket: socket}, nil
}

// Send writes one frame to a link, and never waits.
func (s *Socket) Send(link int, frame []byte) error {
	return s.SendFrame(link, MAC(frame), typeOf(frame), frame)
}

func typeOf(frame []byte) uint16 { return binary.BigEndian.Uint16(frame[12:]) }

// Handler takes the frame at buf[Headroom:], which came in by a link. It may
// return a part of buf as a frame to send, and the link to send it by.
type Handler func(from int, buf []byte) (frame []byte, to int)

type batch struct {
	messages  [batchLen]linux.Message
	vectors   [batchLen]unix.Iovec
	addresses [batchLen]unix.RawSockaddrLinklayer
}

func (b *batch) set(i int, data []byte) {
	b.vectors[i].Base = &data[0]
	b.vectors[i].SetLen(len(data))
	b.messages[i].Header = unix.Msghdr{Name: (*byte)(unsafe.Pointer(&b.addresses[i])), Namelen: unix.SizeofSockaddrLinklayer, Iov: &b.vectors[i], Iovlen: 1}
}

// Serve starts a goroutine that gives each frame to handle, in order, until
// Close. It calls lost for each frame that a link would not take.
func (s *Socket) Serve(handle Handler, lost func()) {
	arena, in, out := make([]byte, batchLen*slotSize), new(batch), new(batch)
	for i := range batchLen {
		in.set(i, arena[i*slotSize+Headroom:][:slotSize-Headroom])
	}
	s.serving.Go(func() {
		for {
			n, err := s.ReceiveBatch(in.messages[:])
			if errors.Is(err, os.ErrClosed) {
				return
			}
			count := 0
			for i := range n {
				frame, to := handle(int(in.addresses[i].Ifindex), arena[i*slotSize:][:Headroom+in.messages[i].Length])
				if frame != nil {
					out.addresses[count] = unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Ifindex: int32(to), Protocol: linux.Htons(typeOf(frame))}
					out.set(count, frame)
					count++
				}
				in.messages[i].Header.Namelen = unix.SizeofSockaddrLinklayer
			}
			s.SendBatch(out.messages[:count], func(int) { lost() })
		}
	})
}

// Dropped counts the frames that came faster than they were read.
func (s *Socket) Dropped() uint64 { return s.dropped.Add(s.Overruns()) }

// Close closes the socket, and waits for Serve to end.
func (s *Socket) Close() {
	_ = s.Socket.Close()
	s.serving.Wait()
}

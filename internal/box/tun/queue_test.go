package tun

import (
	"bytes"
	"errors"
	"slices"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

// closer marks its queue closed at the first packet. Close itself would wait
// for Serve.
type closer struct {
	queue   *Queue
	packets int
}

func (c *closer) Packet([]byte) {
	c.packets++
	c.queue.closed.Store(true)
}

func (*closer) Malformed() {}
func (*closer) Flush()     {}

func TestAClosedQueueGivesUpWhatWasWaiting(t *testing.T) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer unix.Close(ends[1])
	q, err := newQueue(ends[0], "test")
	if err != nil {
		t.Fatal(err)
	}
	defer q.file.Close()
	defer q.epoll.Close()
	const waiting = 2*burst + 1
	if err := unix.SetsockoptInt(ends[1], unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 1<<20); err != nil {
		need.Missing(t, "leave to enlarge a socket's buffer")
	}
	for range waiting {
		if _, err := unix.Write(ends[1], []byte{offloadLen: 0x45, offloadLen + ipLen - 1: 0}); err != nil {
			t.Fatal(err)
		}
	}
	h := &closer{queue: q}
	if err := q.Serve(h); err != nil || h.packets != waiting {
		t.Errorf("got %d of %d packets, and %v", h.packets, waiting, err)
	}
}

func TestPacketsAreReadInOrderWithOrWithoutBatches(t *testing.T) {
	for name, refused := range map[string]bool{"batches": false, "no batches": true} {
		t.Run(name, func(t *testing.T) {
			ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
			if err != nil {
				t.Fatal(err)
			}
			defer unix.Close(ends[0])
			defer unix.Close(ends[1])
			b, err := newBatch()
			if err != nil {
				t.Fatal(err)
			}
			defer b.close()
			b.asked = refused
			var got recorder
			var want [][]byte
			r := newReader(&got, b)
			for _, packets := range []int{1, 100, 2, 0, 7, slots, 1} {
				for range packets {
					packet := append([]byte{0x45, ipLen - 1: 0}, strconv.Itoa(len(want))...)
					if _, err := unix.Write(ends[1], append(make([]byte, offloadLen), packet...)); err != nil {
						t.Fatal(err)
					}
					want = append(want, packet)
				}
				for err = nil; err == nil; {
					_, err = r.readBurst(uintptr(ends[0]))
				}
				if !errors.Is(err, unix.EAGAIN) || !slices.EqualFunc(got.packets, want, bytes.Equal) {
					t.Fatalf("got %d of %d packets, or others, and %v", len(got.packets), len(want), err)
				}
			}
		})
	}
}

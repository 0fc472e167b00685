package tun

import (
	"testing"

	"golang.org/x/sys/unix"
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
	defer q.bell.Close()
	const waiting = 2*burst + 1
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

package linux_test

import (
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
	"github.com/asnfwd/asnfwd/test/lab"
)

func newCable(t *testing.T) (*lab.Lab, *lab.Node, *lab.Node) {
	t.Parallel()
	l := lab.New(t, lab.Topology{Links: []lab.Link{lab.Cable("a eth0", "b eth0")}})
	return l, l.Node("a"), l.Node("b")
}

func TestWatchLinksCatchesUpAfterLostNotifications(t *testing.T) {
	l, node, _ := newCable(t)
	node.IP("link add first type bridge")
	var mu sync.Mutex
	mtus, names := map[string]int{}, map[int]string{}
	node.Must(func() error {
		w, err := linux.WatchLinks(func(link *netlink.LinkAttrs, gone bool) {
			mu.Lock()
			defer mu.Unlock()
			delete(mtus, names[link.Index])
			if !gone {
				mtus[link.Name], names[link.Index] = link.MTU, link.Name
			}
		})
		t.Cleanup(w.Close)
		return err
	})
	expect := func(want string) {
		l.Wait("the watcher", func() error {
			mu.Lock()
			defer mu.Unlock()
			return lab.Equal(fmt.Sprint(mtus), want)
		})
	}
	expect("map[eth0:1500 first:1500 lo:65536]")
	node.IP("link set first name second")
	expect("map[eth0:1500 lo:65536 second:1500]")

	// While the handler is held up, more happens than the socket can hold.
	var flood []string
	for i := range 10_000 {
		flood = append(flood, fmt.Sprint("link set eth0 mtu ", 1400+i%2))
	}
	mu.Lock()
	node.IP(append(flood, "link del second", "link set eth0 mtu 1300")...)
	mu.Unlock()
	expect("map[eth0:1300 lo:65536]")
}

func TestAPacketSocketOutlivesItsLinkGoingDown(t *testing.T) {
	const etherType = 0x88b5
	l, a, b := newCable(t)
	open := func(node *lab.Node) (s *linux.Socket, link int) {
		node.Must(func() error {
			port, err := net.InterfaceByName("eth0")
			if err == nil {
				link = port.Index
				s, err = linux.OpenPacket(linux.PacketConfig{Config: linux.Config{Waits: true}, Link: link, EtherType: etherType, Cooked: true})
			}
			return err
		})
		t.Cleanup(func() { s.Close() })
		return s, link
	}
	sender, link := open(a)
	receiver, _ := open(b)
	b.IP("link set eth0 down", "link set eth0 up")
	l.Wait("a frame to arrive", func() error {
		err := sender.SendFrame(link, linux.MAC{255, 255, 255, 255, 255, 255}, etherType, []byte("hello"))
		return errors.Join(err, lab.Equal(receiver.Matched() > 0, true))
	})

	buf := make([]byte, 100)
	if _, _, err := receiver.Receive(buf, nil); !errors.Is(err, unix.ENETDOWN) {
		t.Errorf("the first read gave %v", err)
	}
	if n, _, err := receiver.Receive(buf, nil); err != nil || string(buf[:n]) != "hello" {
		t.Errorf("the second read gave %q, %v", buf[:n], err)
	}
	receiver.Close()
	if _, _, err := receiver.Receive(buf, nil); !errors.Is(err, os.ErrClosed) {
		t.Errorf("a read after Close gave %v", err)
	}
}

// Package passthrough counts the frames that the kernel handles by itself, and
// that a box's TUN path therefore never sees: ARP, multicast, packets for the
// machine, and packets that no router forwards.
package passthrough

import (
	"fmt"
	"net"
	"net/netip"
	"sync"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// The classes of frames. Those of classNone are not counted here.
const (
	classNone = iota
	classARP
	classIPv6
	classVLAN
	classOther
	classMalformed
	classMulticast // and broadcast, in IPv4
	classLocal
	classExpired
	classOtherHost
	classMartian
	classes
)

// With IPv6 on, its frames have a second set of these classes, whose numbers start at
// classes.
const class6 = classes

var classCounters = [classes]string{
	// pass_arp counts ARP frames, which are left to the kernel.
	classARP: "pass_arp",
	// pass_ipv6 counts IPv6 packets that are left to the kernel because IPv6 is off.
	classIPv6: "pass_ipv6",
	// pass_vlan counts frames with a VLAN tag, which are left to the kernel.
	classVLAN: "pass_vlan",
	// pass_other counts frames of other EtherTypes, which are left to the kernel.
	classOther: "pass_other",
	// pass_other_host counts packets in frames for another MAC address, which are left to the kernel.
	classOtherHost: "pass_other_host",

	// These are shared with package translate, which describes them.
	classMalformed: "drop_malformed",
	classMulticast: "pass_multicast",
	classLocal:     "pass_local",
	classExpired:   "drop_ttl_expired",
	classMartian:   "drop_martian",
}

// maxListed bounds each list in a filter, which must fit a socket's option
// memory. Traffic of further entries is forwarded as usual, but not counted.
const maxListed = 255

// Counters counts the frames that arrive on some links and are not valid IP
// unicast in transit. Each class has a packet socket that is never read: the
// kernel counts what it is given, and copies nothing once its buffer is full.
// The sockets form a fanout group, so one filter runs for them all.
type Counters struct {
	mu      sync.Mutex
	sockets []*linux.Socket // by class
	totals  [2 * classes]uint64
	ipv6    bool
}

// New returns Counters that count on no link yet. Without ipv6, all IPv6 frames
// are one class.
func New(ipv6 bool) (*Counters, error) {
	c := &Counters{ipv6: ipv6}
	// Ignoring outgoing frames saves work, but older kernels lack the flag.
	const mode = unix.PACKET_FANOUT_CBPF
	err := c.open(mode | unix.PACKET_FANOUT_FLAG_IGNORE_OUTGOING)
	if err != nil {
		c.Close()
		err = c.open(mode)
	}
	if err != nil {
		c.Close()
		return nil, fmt.Errorf("opening the packet sockets that count traffic: %w", err)
	}
	return c, nil
}

func (c *Counters) open(mode int) error {
	group := (mode | unix.PACKET_FANOUT_FLAG_UNIQUEID) << 16
	for class := range len(c.totals) {
		if class == class6 && !c.ipv6 {
			break
		}
		// Until it has joined the group, a socket would count every frame.
		socket, err := linux.OpenPacket(linux.PacketConfig{EtherType: unix.ETH_P_ALL, Cooked: true, Config: linux.Config{
			Filter: []bpf.Instruction{linux.Reject}, Options: []linux.Option{{Level: unix.SOL_SOCKET, Name: unix.SO_RCVBUF}},
		}})
		if err != nil {
			return err
		}
		c.sockets = append(c.sockets, socket)
		err = socket.Control(func(fd int) error {
			err := unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_FANOUT, group)
			if err == nil && class == classNone {
				// The kernel has chosen the group's ID, which the other sockets join.
				group, err = unix.GetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_FANOUT)
				group = group&0xffff | mode<<16
			}
			return err
		})
		if err == nil && class != classNone {
			err = socket.SetFilter([]bpf.Instruction{linux.Accept})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// SetLinks sets the links to count on, the MAC addresses of those among them that are
// stacked on another link, and the machine's own addresses.
func (c *Counters) SetLinks(links []int, stacked []net.HardwareAddr, local []netip.Addr) error {
	if err := c.sockets[classNone].SetProgram(unix.SOL_PACKET, unix.PACKET_FANOUT_DATA, classifier(links, stacked, local, c.ipv6)); err != nil {
		return fmt.Errorf("setting the filter that counts traffic by class: %w", err)
	}
	return nil
}

// Totals returns the frames counted so far, by their counter's name.
func (c *Counters) Totals() (totals, totals6 map[string]uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for class, socket := range c.sockets {
		c.totals[class] += socket.Matched()
	}
	totals, totals6 = map[string]uint64{}, map[string]uint64{}
	for class, name := range classCounters {
		if class != classNone {
			totals[name] = c.totals[class]
		}
		if class >= classMalformed {
			totals6[name] = c.totals[class6+class]
		}
	}
	return totals, totals6
}

// Close stops counting.
func (c *Counters) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	// Closing a packet socket waits for an RCU grace period, so all close at once.
	var closing sync.WaitGroup
	for _, socket := range c.sockets {
		closing.Go(func() { _ = socket.Close() })
	}
	closing.Wait()
	c.sockets = nil
}

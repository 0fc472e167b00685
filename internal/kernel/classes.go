package kernel

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// The classes of traffic that a box leaves to the kernel.
const (
	classARP = iota
	classIPv6
	classMulticast // and broadcast, in IPv4
	classLocal
	classOther
	classes
)

var classNames = [classes]string{"arp", "ipv6", "multicast", "local", "other"}

// mostFiltered bounds each list in a filter, which must fit a socket's option
// memory. Past it, traffic goes uncounted but is still untouched.
const mostFiltered = 256

// Census counts the frames that arrive on some links and are not IPv4 unicast
// in transit. Each class has a packet socket that is never read: the kernel
// counts what its filter accepts, and copies nothing once its buffer is full.
type Census struct {
	mu      sync.Mutex
	sockets []int
	totals  [classes]uint64
}

// NewCensus returns a Census that counts on no link yet.
func NewCensus() (*Census, error) {
	c := &Census{}
	for range classes {
		if err := c.addSocket(); err != nil {
			c.Close()
			return nil, fmt.Errorf("opening a packet socket: %w", err)
		}
	}
	return c, nil
}

func (c *Census) addSocket() error {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	c.sockets = append(c.sockets, fd)
	// Only a saving: the filter tells the direction too.
	_ = unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1)
	return errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 0),
		attachFilter(fd, []bpf.Instruction{reject}),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: swapped(unix.ETH_P_ALL)}))
}

// Cover sets the links to count on, and the machine's own addresses.
func (c *Census) Cover(links []int, local []netip.Addr) error {
	for class, fd := range c.sockets {
		if err := attachFilter(fd, classFilter(class, links, local)); err != nil {
			return fmt.Errorf("setting the filter that counts %s traffic: %w", classNames[class], err)
		}
	}
	return nil
}

func classFilter(class int, links []int, local []netip.Addr) []bpf.Instruction {
	links, local = links[:min(len(links), mostFiltered-1)], local[:min(len(local), mostFiltered)]
	program := []bpf.Instruction{bpf.LoadExtension{Num: bpf.ExtInterfaceIndex}}
	for i, index := range links {
		program = append(program, bpf.JumpIf{Val: uint32(index), SkipTrue: uint8(len(links) - i)})
	}
	program = append(program, reject)

	verdict := func(c int) bpf.Instruction {
		if c == class {
			return bpf.RetConstant{Val: 1}
		}
		return reject
	}
	when := func(test bpf.JumpTest, value uint32, c int) {
		program = append(program, bpf.JumpIf{Cond: test, Val: value, SkipFalse: 1}, verdict(c))
	}
	program = append(program, bpf.LoadExtension{Num: bpf.ExtType})
	when(bpf.JumpEqual, unix.PACKET_OUTGOING, classes)
	program = append(program, bpf.LoadExtension{Num: bpf.ExtVLANTagPresent})
	when(bpf.JumpNotEqual, 0, classOther)
	program = append(program, bpf.LoadExtension{Num: bpf.ExtProto})
	when(bpf.JumpEqual, unix.ETH_P_ARP, classARP)
	when(bpf.JumpEqual, unix.ETH_P_IPV6, classIPv6)
	when(bpf.JumpNotEqual, unix.ETH_P_IP, classOther)
	if class != classMulticast && class != classLocal {
		return append(program, reject)
	}
	program = append(program, bpf.LoadExtension{Num: bpf.ExtType})
	when(bpf.JumpEqual, unix.PACKET_BROADCAST, classMulticast)
	when(bpf.JumpEqual, unix.PACKET_MULTICAST, classMulticast)
	if class == classLocal {
		program = append(program, bpf.LoadAbsolute{Off: 16, Size: 4}) // the destination
		for _, a := range local {
			when(bpf.JumpEqual, number(a), classLocal)
		}
	}
	return append(program, reject)
}

// Totals returns the frames counted so far, by the name of their class.
func (c *Census) Totals() map[string]uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	for class, fd := range c.sockets {
		// Reading resets the kernel's count, which includes what did not fit.
		if stats, err := unix.GetsockoptTpacketStats(fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
			c.totals[class] += uint64(stats.Packets)
		}
	}
	totals := map[string]uint64{}
	for class, name := range classNames {
		totals[name] = c.totals[class]
	}
	return totals
}

// Close stops counting.
func (c *Census) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	// Closing a packet socket waits out an RCU grace period; share one.
	var closing sync.WaitGroup
	for _, fd := range c.sockets {
		closing.Go(func() { _ = unix.Close(fd) })
	}
	closing.Wait()
	c.sockets = nil
}

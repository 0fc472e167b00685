package kernel

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// The classes of traffic that the kernel deals with before Go could see it.
const (
	classARP = iota
	classIPv6
	classVLAN
	classOther
	classMalformed
	classMulticast // and broadcast, in IPv4
	classLocal
	classExpired
	classes
)

var classCounters = [classes]string{
	"pass_arp", "pass_ipv6", "pass_vlan", "pass_other", "drop_malformed", "pass_multicast", "pass_local", "drop_ttl_expired",
}

// mostFiltered bounds each list in a filter, which must fit a socket's option
// memory. Past it, traffic goes uncounted but is still untouched.
const mostFiltered = 256

// Census counts the frames that arrive on some links and are not sound IPv4
// unicast in transit. Each class has a packet socket that is never read: the kernel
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
			return fmt.Errorf("setting the filter that counts %s: %w", classCounters[class], err)
		}
	}
	return nil
}

// classFilter sorts a frame into the first class that fits, and stops as soon
// as the given one is ruled out.
func classFilter(class int, links []int, local []netip.Addr) []bpf.Instruction {
	links, local = links[:min(len(links), mostFiltered-1)], local[:min(len(local), mostFiltered)]
	program := []bpf.Instruction{bpf.LoadExtension{Num: bpf.ExtInterfaceIndex}}
	add := func(more ...bpf.Instruction) { program = append(program, more...) }
	when := func(test bpf.JumpTest, value uint32, c int) {
		if c == class {
			add(bpf.JumpIf{Cond: test, Val: value, SkipFalse: 1}, accept)
		} else {
			add(bpf.JumpIf{Cond: test, Val: value, SkipFalse: 1}, reject)
		}
	}
	for i, index := range links {
		add(bpf.JumpIf{Val: uint32(index), SkipTrue: uint8(len(links) - i)})
	}
	add(reject, bpf.LoadExtension{Num: bpf.ExtType})
	when(bpf.JumpEqual, unix.PACKET_OUTGOING, classes)
	add(bpf.LoadExtension{Num: bpf.ExtVLANTagPresent})
	when(bpf.JumpNotEqual, 0, classVLAN)
	add(bpf.LoadExtension{Num: bpf.ExtProto})
	when(bpf.JumpEqual, unix.ETH_P_ARP, classARP)
	when(bpf.JumpEqual, unix.ETH_P_IPV6, classIPv6)
	when(bpf.JumpNotEqual, unix.ETH_P_IP, classOther)
	if class < classMalformed {
		return append(program, reject)
	}
	add(bpf.LoadExtension{Num: bpf.ExtType})
	when(bpf.JumpEqual, unix.PACKET_OTHERHOST, classes)
	if class == classMalformed {
		return append(program, malformedFilter()...)
	}
	when(bpf.JumpNotEqual, unix.PACKET_HOST, classMulticast)
	const ttl, destination = 8, 16
	if class == classExpired {
		add(bpf.LoadAbsolute{Off: ttl, Size: 1})
		when(bpf.JumpGreaterThan, 1, classes)
	}
	if class != classMulticast {
		add(bpf.LoadAbsolute{Off: destination, Size: 4})
		for _, a := range local {
			when(bpf.JumpEqual, number(a), classLocal)
		}
	}
	if class == classExpired {
		return append(program, accept)
	}
	return append(program, reject)
}

// malformedFilter accepts what fails the checks of RFC 1812 section 5.2.2.
func malformedFilter() []bpf.Instruction {
	const shortest, longest = 20, 60
	unless := func(test bpf.JumpTest, value uint32) bpf.Instruction {
		return bpf.JumpIf{Cond: test, Val: value, SkipTrue: 1}
	}
	program := []bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtLen}, unless(bpf.JumpGreaterOrEqual, shortest), accept,
		unless(bpf.JumpLessOrEqual, 0xffff), reject, // a large aggregate has no length field
		bpf.TAX{}, bpf.LoadAbsolute{Off: 2, Size: 2}, bpf.JumpIfX{Cond: bpf.JumpLessOrEqual, SkipTrue: 1}, accept,
		bpf.LoadMemShift{}, bpf.JumpIfX{Cond: bpf.JumpGreaterOrEqual, SkipTrue: 1}, accept,
		bpf.LoadAbsolute{Size: 1}, unless(bpf.JumpGreaterOrEqual, 0x45), accept, unless(bpf.JumpLessOrEqual, 0x4f), accept,
		bpf.LoadConstant{Dst: bpf.RegX},
	}
	// Filters have no loops, so the sum is spelt out, with a way past the
	// words that the header lacks.
	const perWord = 8
	for at := uint32(0); at < longest; at += 4 {
		if at >= shortest {
			program = append(program, bpf.LoadAbsolute{Size: 1}, bpf.JumpIf{Val: 0x40 | at/4, SkipTrue: uint8((longest-at)/4*perWord - 2)})
		}
		for _, half := range []uint32{at, at + 2} {
			program = append(program, bpf.LoadAbsolute{Off: half, Size: 2}, bpf.ALUOpX{Op: bpf.ALUOpAdd}, bpf.TAX{})
		}
	}
	return append(program, bpf.TXA{}, bpf.ALUOpConstant{Op: bpf.ALUOpMod, Val: 0xffff}, unless(bpf.JumpEqual, 0), accept, reject)
}

// Totals returns the frames counted so far, by their counter's name.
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
	for class, name := range classCounters {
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

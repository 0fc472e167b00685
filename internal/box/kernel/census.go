package kernel

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// The classes of traffic that the kernel deals with before Go could see it.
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

// With IPv6 on, its frames have the same classes, numbered from classes on.
const class6 = classes

var classCounters = [classes]string{
	"", "pass_arp", "pass_ipv6", "pass_vlan", "pass_other", "drop_malformed", "pass_multicast", "pass_local", "drop_ttl_expired",
	"pass_other_host", "drop_martian",
}

// mostFiltered bounds each list in a filter, which must fit a socket's option
// memory. Past it, traffic goes uncounted but is still untouched.
const mostFiltered = 255

// Census counts the frames that arrive on some links and are not sound IP
// unicast in transit. Each class has a packet socket that is never read: the
// kernel counts what it is given, and copies nothing once its buffer is full.
// The sockets form a fanout group, so one filter runs for them all.
type Census struct {
	mu      sync.Mutex
	sockets []int // by class
	totals  [2 * classes]uint64
	ipv6    bool
}

// NewCensus returns a Census that counts on no link yet. Without ipv6, that
// family is one class.
func NewCensus(ipv6 bool) (*Census, error) {
	c := &Census{ipv6: ipv6}
	// The first way is a saving that older kernels lack.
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

func (c *Census) open(mode int) error {
	group := (mode | unix.PACKET_FANOUT_FLAG_UNIQUEID) << 16
	for class := range len(c.totals) {
		if class == class6 && !c.ipv6 {
			break
		}
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		c.sockets = append(c.sockets, fd)
		err = cmp.Or(
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 0),
			attachFilter(fd, []bpf.Instruction{reject}),
			unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: swapped(unix.ETH_P_ALL)}),
			unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_FANOUT, group))
		if err == nil && class == classNone {
			group, err = unix.GetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_FANOUT)
			group = group&0xffff | mode<<16
		} else if err == nil {
			err = attachFilter(fd, []bpf.Instruction{accept})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Cover sets the links to count on, the MAC addresses of those that are stacked
// on another, and the machine's own addresses.
func (c *Census) Cover(links []int, stacked []net.HardwareAddr, local []netip.Addr) error {
	if err := setFilter(c.sockets[classNone], unix.SOL_PACKET, unix.PACKET_FANOUT_DATA, classifier(links, stacked, local, c.ipv6)); err != nil {
		return fmt.Errorf("setting the filter that counts traffic by class: %w", err)
	}
	return nil
}

// when ends a filter with a class if the accumulator passes a test.
func when(test bpf.JumpTest, value, class uint32) []bpf.Instruction {
	return []bpf.Instruction{bpf.JumpIf{Cond: test, Val: value, SkipFalse: 1}, bpf.RetConstant{Val: class}}
}

// classifier returns the filter that gives a frame's class.
func classifier(links []int, stacked []net.HardwareAddr, local []netip.Addr, ipv6 bool) []bpf.Instruction {
	const ttl, source, destination = 8, 12, 16
	load := func(i bpf.Instruction) []bpf.Instruction { return []bpf.Instruction{i} }
	forIPv6 := load(bpf.RetConstant{Val: classIPv6})
	if ipv6 {
		forIPv6 = classifier6(local)
	}
	local = slices.DeleteFunc(slices.Clone(local), netip.Addr.Is6)
	links, local = links[:min(len(links), mostFiltered)], local[:min(len(local), mostFiltered)]
	program := load(bpf.LoadExtension{Num: bpf.ExtInterfaceIndex})
	for i, index := range links {
		program = append(program, bpf.JumpIf{Val: uint32(index), SkipTrue: uint8(len(links) - i)})
	}
	program = slices.Concat(program, load(bpf.RetConstant{Val: classNone}),
		load(bpf.LoadExtension{Num: bpf.ExtType}), when(bpf.JumpEqual, unix.PACKET_OUTGOING, classNone), passingThrough(stacked),
		load(bpf.LoadExtension{Num: bpf.ExtVLANTagPresent}), when(bpf.JumpNotEqual, 0, classVLAN),
		load(bpf.LoadExtension{Num: bpf.ExtProto}), when(bpf.JumpEqual, unix.ETH_P_ARP, classARP),
		[]bpf.Instruction{bpf.JumpIf{Val: unix.ETH_P_IPV6, SkipTrue: 1}, bpf.Jump{Skip: uint32(len(forIPv6))}}, forIPv6,
		when(bpf.JumpNotEqual, unix.ETH_P_IP, classOther),
		load(bpf.LoadExtension{Num: bpf.ExtType}), when(bpf.JumpEqual, unix.PACKET_OTHERHOST, classOtherHost),
		headerChecks(),
		load(bpf.LoadExtension{Num: bpf.ExtType}), when(bpf.JumpNotEqual, unix.PACKET_HOST, classMulticast),
		load(bpf.LoadAbsolute{Off: destination, Size: 4}), when(bpf.JumpEqual, 0xffffffff, classMulticast))
	for _, a := range local {
		program = append(program, when(bpf.JumpEqual, number(a), classLocal)...)
	}
	// The first byte tells the addresses that no router forwards (RFC 1812
	// section 5.3.7).
	martian := func(at, ifGroup uint32) []bpf.Instruction {
		return slices.Concat(load(bpf.LoadAbsolute{Off: at, Size: 1}), when(bpf.JumpEqual, 0, classMartian), when(bpf.JumpEqual, 127, classMartian),
			load(bpf.ALUOpConstant{Op: bpf.ALUOpShiftRight, Val: 4}), when(bpf.JumpEqual, 0xe, ifGroup))
	}
	program = slices.Concat(program, martian(destination, classMulticast), martian(source, classMartian),
		load(bpf.LoadAbsolute{Off: source, Size: 4}), when(bpf.JumpEqual, 0xffffffff, classMartian))
	for _, a := range local {
		program = append(program, when(bpf.JumpEqual, number(a), classMartian)...)
	}
	return slices.Concat(program,
		load(bpf.LoadAbsolute{Off: ttl, Size: 1}), when(bpf.JumpLessOrEqual, 1, classExpired), load(bpf.RetConstant{Val: classNone}))
}

// passingThrough leaves a frame for a stacked link to be counted there. It
// expects the frame's type in the accumulator.
func passingThrough(stacked []net.HardwareAddr) []bpf.Instruction {
	const linkHeader = 1<<32 - 0x200000 // SKF_LL_OFF
	var program []bpf.Instruction
	for _, mac := range stacked[:min(len(stacked), mostFiltered/4)] {
		program = append(program, bpf.LoadAbsolute{Off: linkHeader, Size: 4}, bpf.JumpIf{Val: binary.BigEndian.Uint32(mac), SkipFalse: 3},
			bpf.LoadAbsolute{Off: linkHeader + 4, Size: 2})
		program = append(program, when(bpf.JumpEqual, uint32(binary.BigEndian.Uint16(mac[4:])), classNone)...)
	}
	return append([]bpf.Instruction{bpf.JumpIf{Val: unix.PACKET_OTHERHOST, SkipTrue: 1}, bpf.Jump{Skip: uint32(len(program))}}, program...)
}

// classifier6 returns the part of the filter for IPv6 frames.
func classifier6(local []netip.Addr) (program []bpf.Instruction) {
	const header, length, hopLimit, source, destination = 40, 4, 7, 8, 24
	check := func(load bpf.Instruction, test bpf.JumpTest, value, class uint32) {
		program = append(append(program, load), when(test, value, class6+class)...)
	}
	// is ends the filter if the address at an offset is a.
	is := func(at uint32, a netip.Addr, class uint32) {
		b := a.As16()
		for word := range uint32(4) {
			program = append(program, bpf.LoadAbsolute{Off: at + 4*word, Size: 4},
				bpf.JumpIf{Val: binary.BigEndian.Uint32(b[4*word:]), SkipFalse: uint8(7 - 2*word)})
		}
		program = append(program, bpf.RetConstant{Val: class6 + class})
	}
	check(bpf.LoadExtension{Num: bpf.ExtType}, bpf.JumpEqual, unix.PACKET_OTHERHOST, classOtherHost)
	check(bpf.LoadExtension{Num: bpf.ExtLen}, bpf.JumpLessThan, header, classMalformed)
	program = append(program, bpf.TAX{}, bpf.LoadAbsolute{Off: length, Size: 2}, bpf.ALUOpConstant{Op: bpf.ALUOpAdd, Val: header},
		bpf.JumpIfX{Cond: bpf.JumpLessOrEqual, SkipTrue: 1}, bpf.RetConstant{Val: class6 + classMalformed}, bpf.LoadAbsolute{Size: 1})
	check(bpf.ALUOpConstant{Op: bpf.ALUOpShiftRight, Val: 4}, bpf.JumpNotEqual, 6, classMalformed)
	check(bpf.LoadExtension{Num: bpf.ExtType}, bpf.JumpNotEqual, unix.PACKET_HOST, classMulticast)
	check(bpf.LoadAbsolute{Off: destination, Size: 1}, bpf.JumpEqual, 0xff, classMulticast)
	for _, at := range []uint32{source, destination} {
		program = append(program, bpf.LoadAbsolute{Off: at, Size: 2})
		check(bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: 0xffc0}, bpf.JumpEqual, 0xfe80, classLocal)
	}
	local = slices.DeleteFunc(slices.Clone(local), func(a netip.Addr) bool { return !a.Is6() || !a.IsGlobalUnicast() })
	for _, a := range local[:min(len(local), mostFiltered/4)] {
		is(destination, a, classLocal)
	}
	// The other martians get as far as Go.
	check(bpf.LoadAbsolute{Off: source, Size: 1}, bpf.JumpEqual, 0xff, classMartian)
	is(source, netip.IPv6Unspecified(), classMartian)
	is(source, netip.IPv6Loopback(), classMartian)
	is(destination, netip.IPv6Loopback(), classMartian)
	check(bpf.LoadAbsolute{Off: hopLimit, Size: 1}, bpf.JumpLessOrEqual, 1, classExpired)
	return append(program, bpf.RetConstant{Val: classNone})
}

// headerChecks are those of RFC 1812 section 5.2.2.
func headerChecks() (program []bpf.Instruction) {
	const shortest, longest, length = 20, 60, 2
	check := func(load bpf.Instruction, test bpf.JumpTest, value, class uint32) {
		program = append(append(program, load), when(test, value, class)...)
	}
	malformed := bpf.RetConstant{Val: classMalformed}
	check(bpf.LoadExtension{Num: bpf.ExtLen}, bpf.JumpLessThan, shortest, classMalformed)
	check(bpf.TAX{}, bpf.JumpGreaterThan, 0xffff, classNone) // a large aggregate has no length field
	check(bpf.LoadAbsolute{Size: 1}, bpf.JumpLessThan, 0x45, classMalformed)
	check(bpf.LoadAbsolute{Size: 1}, bpf.JumpGreaterThan, 0x4f, classMalformed)
	program = append(program,
		bpf.LoadAbsolute{Off: length, Size: 2}, bpf.JumpIfX{Cond: bpf.JumpLessOrEqual, SkipTrue: 1}, malformed,
		bpf.LoadMemShift{}, bpf.JumpIfX{Cond: bpf.JumpGreaterOrEqual, SkipTrue: 1}, malformed,
		bpf.LoadConstant{Dst: bpf.RegX})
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
	program = append(program, bpf.TXA{})
	check(bpf.ALUOpConstant{Op: bpf.ALUOpMod, Val: 0xffff}, bpf.JumpNotEqual, 0, classMalformed)
	return program
}

// Totals returns the frames counted so far, by their counter's name.
func (c *Census) Totals() (totals, totals6 map[string]uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for class, fd := range c.sockets {
		// Reading resets the kernel's count, which includes what did not fit.
		if stats, err := unix.GetsockoptTpacketStats(fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
			c.totals[class] += uint64(stats.Packets)
		}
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

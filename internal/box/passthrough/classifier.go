package passthrough

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// returnIf ends a filter with a class if the accumulator passes a test.
func returnIf(test bpf.JumpTest, value, class uint32) []bpf.Instruction {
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
	links, local = links[:min(len(links), maxListed)], local[:min(len(local), maxListed)]
	program := load(bpf.LoadExtension{Num: bpf.ExtInterfaceIndex})
	for i, index := range links {
		program = append(program, bpf.JumpIf{Val: uint32(index), SkipTrue: uint8(len(links) - i)})
	}
	program = slices.Concat(program, load(bpf.RetConstant{Val: classNone}),
		load(bpf.LoadExtension{Num: bpf.ExtType}), returnIf(bpf.JumpEqual, unix.PACKET_OUTGOING, classNone), skipStacked(stacked),
		load(bpf.LoadExtension{Num: bpf.ExtVLANTagPresent}), returnIf(bpf.JumpNotEqual, 0, classVLAN),
		load(bpf.LoadExtension{Num: bpf.ExtProto}), returnIf(bpf.JumpEqual, unix.ETH_P_ARP, classARP),
		[]bpf.Instruction{bpf.JumpIf{Val: unix.ETH_P_IPV6, SkipTrue: 1}, bpf.Jump{Skip: uint32(len(forIPv6))}}, forIPv6,
		returnIf(bpf.JumpNotEqual, unix.ETH_P_IP, classOther),
		load(bpf.LoadExtension{Num: bpf.ExtType}), returnIf(bpf.JumpEqual, unix.PACKET_OTHERHOST, classOtherHost),
		headerChecks(),
		load(bpf.LoadExtension{Num: bpf.ExtType}), returnIf(bpf.JumpNotEqual, unix.PACKET_HOST, classMulticast),
		load(bpf.LoadAbsolute{Off: destination, Size: 4}), returnIf(bpf.JumpEqual, 0xffffffff, classMulticast))
	for _, a := range local {
		program = append(program, returnIf(bpf.JumpEqual, binary.BigEndian.Uint32(a.AsSlice()), classLocal)...)
	}
	// The first byte identifies the addresses that no router forwards (RFC 1812 section
	// 5.3.7).
	martian := func(at, ifGroup uint32) []bpf.Instruction {
		return slices.Concat(load(bpf.LoadAbsolute{Off: at, Size: 1}), returnIf(bpf.JumpEqual, 0, classMartian), returnIf(bpf.JumpEqual, 127, classMartian),
			load(bpf.ALUOpConstant{Op: bpf.ALUOpShiftRight, Val: 4}), returnIf(bpf.JumpEqual, 0xe, ifGroup))
	}
	program = slices.Concat(program, martian(destination, classMulticast), martian(source, classMartian),
		load(bpf.LoadAbsolute{Off: source, Size: 4}), returnIf(bpf.JumpEqual, 0xffffffff, classMartian))
	for _, a := range local {
		program = append(program, returnIf(bpf.JumpEqual, binary.BigEndian.Uint32(a.AsSlice()), classMartian)...)
	}
	return slices.Concat(program,
		load(bpf.LoadAbsolute{Off: ttl, Size: 1}), returnIf(bpf.JumpLessOrEqual, 1, classExpired), load(bpf.RetConstant{Val: classNone}))
}

// skipStacked leaves a frame for a stacked link to be counted there. It
// expects the frame's type in the accumulator.
func skipStacked(stacked []net.HardwareAddr) []bpf.Instruction {
	const linkHeader = 1<<32 - 0x200000 // SKF_LL_OFF
	var program []bpf.Instruction
	for _, mac := range stacked[:min(len(stacked), maxListed/4)] {
		program = append(program, bpf.LoadAbsolute{Off: linkHeader, Size: 4}, bpf.JumpIf{Val: binary.BigEndian.Uint32(mac), SkipFalse: 3},
			bpf.LoadAbsolute{Off: linkHeader + 4, Size: 2})
		program = append(program, returnIf(bpf.JumpEqual, uint32(binary.BigEndian.Uint16(mac[4:])), classNone)...)
	}
	return append([]bpf.Instruction{bpf.JumpIf{Val: unix.PACKET_OTHERHOST, SkipTrue: 1}, bpf.Jump{Skip: uint32(len(program))}}, program...)
}

// classifier6 returns the part of the filter for IPv6 frames.
func classifier6(local []netip.Addr) (program []bpf.Instruction) {
	const header, length, hopLimit, source, destination = 40, 4, 7, 8, 24
	check := func(load bpf.Instruction, test bpf.JumpTest, value, class uint32) {
		program = append(append(program, load), returnIf(test, value, class6+class)...)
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
	for _, a := range local[:min(len(local), maxListed/4)] {
		is(destination, a, classLocal)
	}
	// The other martians reach the TUN path, which counts them.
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
		program = append(append(program, load), returnIf(test, value, class)...)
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
	// Classic BPF has no loops, so the sum is unrolled for the longest header, and a jump
	// skips the words that this header lacks.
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

package tun

import (
	"cmp"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

// Steer has the queues of q's link chosen by a program, which costs less than
// the kernel's own hash of a flow. It needs CAP_BPF.
func (q *Queue) Steer() error {
	program, err := newSteering()
	if err != nil {
		return err
	}
	defer program.Close()
	file, _ := q.file.SyscallConn() // fails only on a nil file
	var refused error
	err = file.Control(func(fd uintptr) { refused = unix.IoctlSetPointerInt(int(fd), unix.TUNSETSTEERINGEBPF, program.FD()) })
	return cmp.Or(err, refused)
}

// newSteering loads a program that returns 16 bits of a hash of a packet's
// addresses and ports. It looks inside IP in IP, as the kernel does. A packet
// that is cut short gives 0.
func newSteering() (*ebpf.Program, error) {
	// A load puts its result in R0 and expects the packet in R6.
	const packet, at, hash, protocol = asm.R6, asm.R7, asm.R8, asm.R9
	const golden, fragmentBits, depth = -0x61c88647, 0x3fff, 2
	var p asm.Instructions
	emit := func(more ...asm.Instruction) { p = append(p, more...) }
	load := func(offset int32, size asm.Size) asm.Instruction { return asm.LoadInd(asm.R0, at, offset, size) }
	mix := func(from, to int32) {
		for offset := from; offset < to; offset += 4 {
			emit(load(offset, asm.Word), asm.Xor.Reg32(hash, asm.R0), asm.Mul.Imm32(hash, golden),
				asm.Mov.Reg32(asm.R0, hash), asm.RSh.Imm32(asm.R0, 16), asm.Xor.Reg32(hash, asm.R0))
		}
	}
	emit(asm.Mov.Reg(packet, asm.R1), asm.Mov.Imm(at, 0), asm.Mov.Imm(hash, 0))
	for i := range depth {
		header, ipv6, next, inner := fmt.Sprint("header", i), fmt.Sprint("ipv6", i), fmt.Sprint("next", i), fmt.Sprint("header", i+1)
		emit(load(0, asm.Byte).WithSymbol(header), asm.JGE.Imm(asm.R0, 6<<4, ipv6))
		mix(ipSource, ipLen)
		emit(load(ipFragment, asm.Half), asm.JSet.Imm(asm.R0, fragmentBits, "end"),
			load(ipProtocol, asm.Byte), asm.Mov.Reg(protocol, asm.R0),
			load(0, asm.Byte), asm.And.Imm(asm.R0, 0x0f), asm.LSh.Imm(asm.R0, 2), asm.Add.Reg(at, asm.R0), asm.Ja.Label(next))

		emit(load(ip6NextHeader, asm.Byte).WithSymbol(ipv6), asm.Mov.Reg(protocol, asm.R0))
		mix(ip6Source, ip6Len)
		emit(asm.Add.Imm(at, ip6Len))

		emit(asm.JEq.Imm(protocol, unix.IPPROTO_TCP, "ports").WithSymbol(next),
			asm.JEq.Imm(protocol, unix.IPPROTO_UDP, "ports"), asm.JEq.Imm(protocol, unix.IPPROTO_SCTP, "ports"))
		if i+1 < depth {
			emit(asm.JEq.Imm(protocol, unix.IPPROTO_IPIP, inner), asm.JEq.Imm(protocol, unix.IPPROTO_IPV6, inner))
		}
		emit(asm.Ja.Label("end"))
	}
	ports := len(p)
	mix(0, 4)
	p[ports] = p[ports].WithSymbol("ports")
	emit(asm.Mul.Imm32(hash, golden).WithSymbol("end"), asm.Mov.Reg32(asm.R0, hash), asm.RSh.Imm32(asm.R0, 16), asm.Return())
	return ebpf.NewProgram(&ebpf.ProgramSpec{Name: "asnfwd_queue", Type: ebpf.SocketFilter, License: "Dual MIT/GPL", Instructions: p})
}

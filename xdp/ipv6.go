package xdp

import (
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
)

// leaveOutIPv6 makes either build of the program cost next to nothing for a
// family that is off. Its maps shrink to one entry, and ipv6_frame returns at
// once, which spares the verifier nearly half of its work.
func leaveOutIPv6(spec *ebpf.CollectionSpec) {
	for name, m := range spec.Maps {
		if strings.HasSuffix(name, "6") {
			m.MaxEntries = 1
		}
	}
	const xdpPass, tcUnspecified = 2, -1
	program, pass := spec.Programs[programName], int32(xdpPass)
	if program.Type != ebpf.XDP {
		pass = tcUnspecified
	}
	at := slices.IndexFunc(program.Instructions, func(i asm.Instruction) bool { return i.Symbol() == "ipv6_frame" })
	// The verifier refuses code that no jump leads to, but skips a branch that
	// it knows is never taken.
	never := asm.JNE.Imm(asm.R0, pass, "").WithMetadata(asm.Metadata{})
	never.Offset = 1
	first := &program.Instructions[at]
	start := asm.Mov.Imm(asm.R0, pass).WithMetadata(first.Metadata)
	first.Metadata = asm.Metadata{}
	program.Instructions = slices.Insert(program.Instructions, at, start, never, asm.Return())
}

package xdp

import (
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
)

// Before Linux 6.9 the verifier rounds each function's stack up to 32 bytes, so
// a program that loads here may not load there.
func TestStackFitsOlderKernels(t *testing.T) {
	for _, load := range []func() (*ebpf.CollectionSpec, error){loadBox, loadTc} {
		spec, err := load()
		if err != nil {
			t.Fatal(err)
		}
		frames, callees, function := map[string]int{}, map[string][]string{}, ""
		for _, ins := range spec.Programs[programName].Instructions {
			if ins.Symbol() != "" {
				function = ins.Symbol()
			}
			if ins.IsFunctionCall() {
				callees[function] = append(callees[function], ins.Reference())
			} else if ins.Dst == asm.RFP || ins.Src == asm.RFP {
				frames[function] = max(frames[function], -int(ins.Offset))
			}
		}
		var deepest func(string) (int, string)
		deepest = func(f string) (bytes int, chain string) {
			for _, callee := range callees[f] {
				n, calls := deepest(callee)
				if n > bytes {
					bytes, chain = n, calls
				}
			}
			return bytes + (max(frames[f], 1)+31)&^31, f + " " + chain
		}
		bytes, chain := deepest(programName)
		if bytes > 512 {
			t.Errorf("these calls need %d bytes of stack, of 512: %s(%v)", bytes, chain, frames)
		}
	}
}

package xdp

import (
	"flag"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/translate"
)

var against = flag.String("against", "", "the xdp directory of another checkout, whose program BenchmarkProgram also times")

// BenchmarkProgram times the XDP program on one frame, with warm caches, to show
// what a change to its code costs. test/bench measures real traffic.
func BenchmarkProgram(b *testing.B) {
	for _, c := range []struct {
		name               string
		family             lab.Family
		format             translate.Format
		size               int
		restore, virtual   bool
		routeToEachLocator bool
		rules              int
		strict             bool
	}{
		{name: "translate ipip"},
		{name: "translate udp", format: translate.UDP},
		{name: "translate option", format: translate.Option},
		{name: "translate beside a router", routeToEachLocator: true},
		{name: "translate from a veth", virtual: true},
		{name: "translate large UDP from a veth", virtual: true, size: 1400},
		{name: "translate past 1,000 filter rules", rules: 1000},
		{name: "translate after a strict source check", strict: true},
		{name: "restore ipip", restore: true},
		{name: "restore udp", restore: true, format: translate.UDP},
		{name: "restore option", restore: true, format: translate.Option},
		{name: "translate IPv6", family: lab.IPv6},
		{name: "restore IPv6", family: lab.IPv6, restore: true},
	} {
		b.Run(c.name, func(b *testing.B) {
			w := newTwinIn(b, c.family)
			s := usual
			s.Format, s.OneRoute, s.SinglePath = c.format, !c.routeToEachLocator, true
			w.ports["edge"].Unfinished = c.virtual
			w.ports["edge"].Filtered, w.ports["edge"].StrictSource = c.rules > 0, c.strict
			w.setPorts()
			w.node.Must(func() error { return w.configure(s) })

			port, exit := "edge", w.family.Addr(twinLocators[2])
			to := w.family.Addr(sample.Server)
			packet := sample.Datagram(to, max(c.size, sample.HeaderSize(to)+26)).Bytes()
			if c.restore {
				port, exit = "core", w.family.Addr(addr("10.0.1.2"))
				w.familyTable().SetPlace(exit, translate.Place{Port: w.ports["edge"].Index})
				packet = w.logic.Translate(bufferFor(&w.logic, packet), w.family.Addr(originLocator))
			}
			w.familyTable().Apply(fib.Changes{Exits: []fib.ExitChange{{Exit: exit}}})
			w.route("203.0.113.0/24", 1, fib.Target{Exit: exit, OriginLocator: originLocator})

			w.screen(b, c.rules, netip.AddrFrom4([4]byte(packet[12:])))

			programs := map[string]*ebpf.Program{"ns/packet": w.objects.Asnfwd}
			if *against != "" {
				programs["other-ns/packet"] = w.loadOther(b)
			}
			w.time(b, port, w.frame(port, packet), programs)
		})
	}
}

// screen puts an IPv4 source behind the edge port, and installs rules for other destinations.
func (w *twin) screen(b *testing.B, count int, source netip.Addr) {
	if count == 0 && !w.ports["edge"].StrictSource {
		return
	}
	exit := addr("10.0.1.4")
	w.Table().SetPlace(exit, translate.Place{Port: w.ports["edge"].Index})
	w.Table().Apply(fib.Changes{Exits: []fib.ExitChange{{Exit: exit}}})
	w.route(netip.PrefixFrom(source, 24).Masked().String(), 2, fib.Target{Exit: exit})
	rules := make([]acl.Rule, count)
	for i := range rules {
		victim := netip.PrefixFrom(netip.AddrFrom4([4]byte{100, 70, byte(i >> 8), byte(i)}), 32)
		rules[i] = acl.Rule{Action: acl.Drop, Clauses: []acl.Clause{acl.Addresses(acl.ToHigh, victim)}}
	}
	if err := acl.NewFilter(w.Program).Replace(rules, nil); err != nil {
		b.Fatal(err)
	}
}

// loadOther loads the program that -against names, on this one's maps.
func (w *twin) loadOther(b *testing.B) *ebpf.Program {
	spec, err := ebpf.LoadCollectionSpec(filepath.Join(*against, "box_bpfel.o"))
	if err != nil {
		b.Fatal(err)
	}
	shared := map[string]*ebpf.Map{}
	for name, m := range spec.Maps {
		shared[name], m.MaxEntries = w.maps[name], w.maps[name].MaxEntries()
	}
	var loaded boxPrograms
	if err := spec.LoadAndAssign(&loaded, &ebpf.CollectionOptions{MapReplacements: shared}); err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { loaded.Close() })
	return loaded.Asnfwd
}

// time runs the programs in turns, and reports the best round of each.
func (w *twin) time(b *testing.B, port string, frame []byte, programs map[string]*ebpf.Program) {
	best := map[string]time.Duration{}
	for unit, program := range programs {
		programs[unit], best[unit] = replaying(b, program, frame), time.Hour
	}
	const packets = 20_000
	run := ebpf.RunOptions{Data: frame, Repeat: packets, Context: xdpContext{End: uint32(len(frame)), Ingress: uint32(w.ports[port].Index)}}
	w.node.Must(func() error {
		for range b.N {
			for unit, program := range programs {
				start := threadTime()
				if action, err := program.Run(&run); err != nil || action != actionRedirect {
					return fmt.Errorf("action %d: %w", action, err)
				}
				best[unit] = min(best[unit], threadTime()-start)
			}
		}
		return nil
	})
	b.ReportMetric(0, "ns/op")
	for unit, took := range best {
		b.ReportMetric(float64(took)/packets, unit)
	}
}

// threadTime leaves out the time that the kernel sleeps before and after a test run.
func threadTime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now) // Every Linux has this clock.
	return time.Duration(now.Nano())
}

// replaying returns a program that undoes what the last run did to the frame's
// headers and then runs another. The kernel repeats a test on the same buffer.
func replaying(b *testing.B, program *ebpf.Program, frame []byte) *ebpf.Program {
	next, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.ProgramArray, KeySize: 4, ValueSize: 4, MaxEntries: 1, Contents: []ebpf.MapKV{{Key: uint32(0), Value: program}}})
	if err != nil {
		b.Fatal(err)
	}
	headers := frame[:min(len(frame), 96)&^3]
	code := asm.Instructions{
		asm.Mov.Reg(asm.R6, asm.R1), asm.FnXdpGetBuffLen.Call(),
		asm.Mov.Reg(asm.R1, asm.R6), asm.Mov.Reg(asm.R2, asm.R0), asm.Sub.Imm(asm.R2, int32(len(frame))), asm.FnXdpAdjustHead.Call(),
		asm.LoadMem(asm.R2, asm.R6, 0, asm.Word), asm.LoadMem(asm.R3, asm.R6, 4, asm.Word),
		asm.Mov.Reg(asm.R4, asm.R2), asm.Add.Imm(asm.R4, int32(len(headers))), asm.JGT.Reg(asm.R4, asm.R3, "fail"),
	}
	at := int16(0)
	for word := range slices.Chunk(headers, 4) {
		code = append(code, asm.StoreImm(asm.R2, at, int64(int32(word[0])|int32(word[1])<<8|int32(word[2])<<16|int32(word[3])<<24), asm.Word))
		at += 4
	}
	code = append(code, asm.Mov.Reg(asm.R1, asm.R6), asm.LoadMapPtr(asm.R2, next.FD()), asm.Mov.Imm(asm.R3, 0), asm.FnTailCall.Call(),
		asm.Mov.Imm(asm.R0, 0).WithSymbol("fail"), asm.Return())
	replay, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, AttachType: ebpf.AttachXDP, Flags: unix.BPF_F_XDP_HAS_FRAGS, License: "MIT", Instructions: code})
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _, _ = replay.Close(), next.Close() })
	return replay
}

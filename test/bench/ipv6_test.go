//go:build bench

package bench

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/fwdtable"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/offline/capture"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/tables"
	"github.com/asnfwd/asnfwd/translate"
	"github.com/asnfwd/asnfwd/xdp"
)

// rigPacketSize6 is that of an empty UDP datagram.
const rigPacketSize6 = 48

var rigRange6 = fib.DefaultRange6().Prefix()

// rigRoutes6 returns the full IPv6 table, with the rig's gateways for its exits.
func rigRoutes6(t *testing.T) (routes []fib.Route) {
	table := tables.Read(t, lab.IPv6, need.Shared(t, "data/full-size6.mrt.gz"))
	exits := table.Exits()
	for _, r := range table {
		gateway := lab.IPv6.Addr(rigGateways[slices.Index(exits, r.Exit)%len(rigGateways)])
		routes = append(routes, fib.Route{Prefix: r.Prefix, Offers: []fib.Offer{{Exit: gateway, Origin: r.OriginAS()}}})
	}
	return routes
}

func boxChanges6(t *testing.T, routes []fib.Route) fib.Changes {
	table, err := capture.Table(&config.Config{Range6: fib.DefaultRange6()}, fib.DefaultRange6(), slices.Values(routes))
	if err != nil {
		t.Fatal(err)
	}
	return table.Changes()
}

// spreadOver returns random addresses of random prefixes.
func spreadOver(routes []fib.Route) []netip.Addr {
	r := rand.New(rand.NewPCG(1, 1))
	addresses := make([]netip.Addr, rigPackets)
	for i := range addresses {
		addresses[i] = tables.AddressIn(r, sample.Pick(r, routes...).Prefix)
	}
	return addresses
}

// dualStackRig is xdpRig for a box that holds both tables, and gets packets of
// one family. With no changes6, IPv6 is off.
func dualStackRig(t *testing.T, family lab.Family, changes, changes6 fib.Changes, from translate.Side, locatorRoutes ...kernelRoute) *rig {
	return newRigIn(t, family, func(r *rig) {
		to := translate.Edge + translate.Core - from
		r.addRoutes(append(locatorRoutes, kernelRoute{family.Prefix(rigRange), family.Addr(rigGateways[0])}))
		r.box.Must(func() error {
			settings := xdp.Settings{Range: rigRange, Protocol: 254, OneRoute: true, SinglePath: true}
			if !changes6.Empty() {
				settings.IPv6 = xdp.Settings6{Range: rigRange6, OneRoute: len(locatorRoutes) == 0, SinglePath: true}
			}
			program, err := xdp.Open(xdp.Options{Settings: settings})
			if err != nil {
				return err
			}
			t.Cleanup(func() {
				count := [...]func(translate.Counter) uint64{lab.IPv4: program.Count, lab.IPv6: program.Count6}[family]
				n := count(translate.HandedOver)
				if n > rigPackets/1000 || count(translate.Translated)+count(translate.Restored) < rigPackets*95/100 {
					t.Errorf("the program did not do the work, and punted %d packets", n)
				}
				program.Close()
			})
			program.Table().Apply(changes)
			table := program.Table6()
			if table != nil {
				for _, exit := range rigGateways {
					if to == translate.Edge {
						table.SetPlace(lab.IPv6.Addr(exit), translate.Place{Port: r.out.Index})
					}
				}
				table.Apply(changes6)
				if len(table.Warnings()) > 0 {
					t.Error(table.Warnings())
				}
			}
			return program.SetPorts([]xdp.Port{{Index: r.in.Index, Side: from, MAC: r.in.HardwareAddr}, {Index: r.out.Index, Side: to, MAC: r.out.HardwareAddr}})
		})
	})
}

// lpmRig is a bare redirect that first looks each destination up in the
// kernel's LPM trie, and does nothing with the answer.
func lpmRig(t *testing.T, routes []fib.Route) *rig {
	type key struct {
		Bits    uint32
		Address [16]byte
	}
	trie, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.LPMTrie, KeySize: 20, ValueSize: 4, MaxEntries: uint32(len(routes)), Flags: unix.BPF_F_NO_PREALLOC})
	for i := 0; i < len(routes) && err == nil; i++ {
		err = trie.Put(key{uint32(routes[i].Prefix.Bits()), routes[i].Prefix.Addr().As16()}, uint32(i))
	}
	if err != nil {
		t.Fatal(err)
	}
	defer trie.Close()
	const destination = 14 + 24
	return newRigIn(t, lab.IPv6, func(r *rig) {
		redirect := bareRedirect(r.out)
		redirect[0] = redirect[0].WithSymbol("redirect")
		attachXDP(r.box, r.in.Name, append(asm.Instructions{
			asm.StoreImm(asm.RFP, -20, 128, asm.Word),
			asm.Mov.Imm(asm.R2, destination), asm.Mov.Reg(asm.R3, asm.RFP), asm.Add.Imm(asm.R3, -16), asm.Mov.Imm(asm.R4, 16),
			asm.FnXdpLoadBytes.Call(), asm.JNE.Imm(asm.R0, 0, "redirect"),
			asm.LoadMapPtr(asm.R1, trie.FD()), asm.Mov.Reg(asm.R2, asm.RFP), asm.Add.Imm(asm.R2, -20), asm.FnMapLookupElem.Call(),
		}, redirect...))
	})
}

func TestIPv6Box(t *testing.T) {
	routes := rigRoutes6(t)
	changes, table := boxChanges6(t, routes), fwdtable.New6(rigRange6)
	table.Apply(changes)
	ingress := translate.Box{Range: rigRange6, Table: table, Kernel: intoCore{}}
	var plain, translated [][]byte
	for _, to := range spreadOver(routes) {
		packet := sample.Datagram(to, rigPacketSize6).Bytes()
		plain = append(plain, packet)
		translated = append(translated, ingress.Process(append(make([]byte, ingress.Headroom()), packet...), translate.Edge).Packet)
	}
	var everyPrefix, everyLocator []kernelRoute
	for _, route := range routes {
		everyPrefix = append(everyPrefix, kernelRoute{route.Prefix, route.Offers[0].Exit})
	}
	for _, c := range changes.Targets {
		if c.Target.OriginLocator.IsValid() {
			everyLocator = append(everyLocator, kernelRoute{netip.PrefixFrom(c.Target.OriginLocator, 128), c.Target.Exit})
		}
	}

	const linux, perLocator = "Linux forwarding", "translating, a route per locator"
	box := func(from translate.Side, routes ...kernelRoute) *rig {
		return dualStackRig(t, lab.IPv6, fib.Changes{}, changes, from, routes...)
	}
	m := compare(fmt.Sprintf("XDP box, IPv6: 66-byte frames to addresses all over %d prefixes, counting on", len(routes)), rigUnits, rigRounds,
		newRigIn(t, lab.IPv6, func(r *rig) { r.addRoutes(everyPrefix) }).contender(linux, plain),
		box(translate.Edge).contender("translating", plain),
		box(translate.Core).contender("restoring", translated),
		box(translate.Edge, everyLocator...).contender(perLocator, plain),
		lpmRig(t, routes).contender("bare redirect after a lookup in an LPM trie", plain))
	for _, name := range []string{"translating", "restoring", perLocator} {
		atLeast(name+", to Linux", m[name][0]/m[linux][0], 4)
	}
}

func TestIPv4BesideIPv6(t *testing.T) {
	routes := rigRoutes(t)
	changes, packets := boxChanges(t, routes), spreadPackets(routes)
	const off, on = "IPv6 off", "IPv6 on, with its full table"
	m := compare("XDP box, translating IPv4", rigUnits, 3*rigRounds,
		dualStackRig(t, lab.IPv4, changes, fib.Changes{}, translate.Edge).contender(off, packets),
		dualStackRig(t, lab.IPv4, changes, boxChanges6(t, rigRoutes6(t)), translate.Edge).contender(on, packets))
	atMost("cost per packet, on to off", m[on][1]/m[off][1], 1.05)
}

// byLength is a hash table for each prefix length up to 64, tried longest first.
func byLength(routes []fib.Route) func(netip.Addr) uint32 {
	var tables [65]map[uint64]uint32
	for i, r := range routes {
		bits, a := r.Prefix.Bits(), r.Prefix.Addr().As16()
		if bits <= 64 {
			if tables[bits] == nil {
				tables[bits] = map[uint64]uint32{}
			}
			tables[bits][binary.BigEndian.Uint64(a[:])] = uint32(i + 1)
		}
	}
	return func(address netip.Addr) uint32 {
		a := address.As16()
		for bits := 64; bits >= 0; bits-- {
			found := tables[bits][binary.BigEndian.Uint64(a[:])&^(1<<(64-bits)-1)]
			if found != 0 {
				return found
			}
		}
		return 0
	}
}

// uncompressed is a trie with a full array of 256 slots for each byte.
func uncompressed(routes []fib.Route) func(netip.Addr) uint32 {
	const isNode = 1 << 31
	nodes := make([][256]uint32, 1)
	// A prefix goes in before those inside it.
	for i, r := range slices.SortedFunc(slices.Values(routes), func(a, b fib.Route) int { return a.Prefix.Bits() - b.Prefix.Bits() }) {
		a, at, depth := r.Prefix.Addr().As16(), uint32(0), 0
		for ; r.Prefix.Bits() > 8*depth+8; depth++ {
			slot := nodes[at][a[depth]]
			if slot&isNode == 0 {
				nodes = append(nodes, [256]uint32(slices.Repeat([]uint32{slot}, 256)))
				nodes[at][a[depth]] = isNode | uint32(len(nodes)-1)
			}
			at = nodes[at][a[depth]] &^ isNode
		}
		for j := range 1 << (8*depth + 8 - r.Prefix.Bits()) {
			nodes[at][int(a[depth])+j] = uint32(i + 1)
		}
	}
	nodes = slices.Clone(nodes)
	return func(address netip.Addr) uint32 {
		a := address.As16()
		for slot, a := uint32(isNode), a[:]; ; a = a[1:] {
			slot = nodes[slot&^isNode][a[0]]
			if slot&isNode == 0 {
				return slot
			}
		}
	}
}

// TestIPv6Structures compares data structures for the IPv6 table. Each lookup depends on
// the one before, so the CPU cannot overlap them. Our table's lookup also reads the target
// and its exits.
func TestIPv6Structures(t *testing.T) {
	routes := rigRoutes6(t)
	changes, addresses := boxChanges6(t, routes), spreadOver(routes)
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	heap := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc) / 1e6
	}
	measure := func(name string, build func([]fib.Route) func(netip.Addr) uint32) contender {
		before := heap()
		lookup := build(routes)
		megabytes := heap() - before
		return contender{name, func() []float64 {
			start, last := threadTime(t), uint32(0)
			for i := range addresses {
				last = lookup(addresses[i^int(last&1)])
			}
			return []float64{float64(threadTime(t)-start) / float64(len(addresses)), megabytes}
		}}
	}
	compare(fmt.Sprintf("Lookups in Go, in %d IPv6 prefixes", len(routes)), []string{"CPU ns per lookup", "MB"}, rigRounds,
		measure("the box's compressed trie", func([]fib.Route) func(netip.Addr) uint32 {
			table := fwdtable.New6(rigRange6)
			table.Apply(changes)
			return func(a netip.Addr) uint32 { return table.Lookup(a).ID }
		}),
		measure("an uncompressed trie of bytes", uncompressed),
		measure("a hash table for each length", byLength))
	runtime.KeepAlive([]any{routes, changes})
}

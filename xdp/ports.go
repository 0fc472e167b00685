package xdp

import (
	"encoding/binary"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"sync/atomic"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/translate"
)

// Port is an Ethernet interface of the box.
type Port struct {
	Index int
	// Side is translate.Edge or translate.Core.
	Side translate.Side
	MAC  net.HardwareAddr
	Hook Hook
	// Members are the interfaces on which a bond's frames arrive.
	Members []int
	// Unfinished says that TCP and UDP checksums may arrive unfinished, as they
	// do on virtual interfaces. The program then finishes them.
	Unfinished bool
	// MultiBuffer says that the driver can send a frame that is in several
	// buffers. If it cannot, such frames are punted.
	MultiBuffer bool
	// NoRedirect says that the driver would drop frames redirected to it, so
	// whatever leaves by this port is punted.
	NoRedirect bool
	// Labelled marks a core port of a translate.Box that is Labelled. In the
	// driver, the program also takes the label off a frame in the key format.
	Labelled bool
	// Standby keeps the program in the driver of a port whose Hook is TC or
	// Kernel, where it passes every frame. The port can then return to the
	// driver's hook without an attachment, which resets the link on some NICs.
	Standby bool
	// LooseSource applies a loose rp_filter to the IPv4 packets that enter by the
	// port: those whose source has a discard route are dropped.
	LooseSource bool
	// StrictSource makes that check strict, and SourceIPv6 applies it to the IPv6
	// packets of an edge port too.
	StrictSource, SourceIPv6 bool
	// RefuseSource has the program drop the packets that fail the check for lack of
	// a route. Without it, it punts them.
	RefuseSource bool
	// Filtered applies the rules of SetRules to the packets that enter by the port.
	Filtered bool
	// DeliversLocal punts the restored packets that are for the machine itself, as a
	// translate.Box that DeliversLocal needs. Without it they are dropped.
	DeliversLocal bool
}

// Hook says where a port runs the program.
type Hook uint8

// The hooks. On tc ingress the program is slower, but takes frames of any shape
// and can send by any port, so MultiBuffer and NoRedirect do not hold it back.
const (
	Driver Hook = iota
	// DriverThenTC gives the tc hook the packets that the driver's hook punts.
	DriverThenTC
	TC
	// Kernel leaves to the kernel all that enters or leaves by the port.
	Kernel
	// Own is for one TUN link, into which the kernel routes the machine's own packets.
	// The program takes them on its egress, from Linux 6.6 on, and leaves what it punts
	// to the link's reader.
	Own
)

// flags returns those of struct port in bpf/state.h.
func (p Port) flags() uint8 {
	const skipsXDP, skipsBPF, checksSource, checksSource6, strictSource, refusesSource, filters = 1, 2, 4, 8, 16, 32, 64
	const servesMachine = 128
	flags := [...]uint8{TC: skipsXDP, Kernel: skipsXDP | skipsBPF, Own: skipsBPF | servesMachine}[p.Hook] | boolByte(p.Filtered)*filters
	flags |= boolByte(p.DeliversLocal && p.Side == translate.Core) * servesMachine
	if p.LooseSource || p.StrictSource {
		flags |= checksSource | boolByte(p.SourceIPv6)*checksSource6 | boolByte(p.StrictSource)*strictSource | boolByte(p.RefuseSource)*refusesSource
	}
	return flags
}

// hooks returns where a port needs the program attached.
func (p Port) hooks() hooks {
	wanted := [...]hooks{Driver: inDriver, DriverThenTC: inDriver | onTC, TC: onTC, Kernel: 0, Own: 0}[p.Hook]
	if p.Standby {
		wanted |= inDriver
	}
	return wanted
}

// SetPorts attaches the program to these ports and detaches it from others. It
// goes on past a port that fails, for which the error holds an *AttachError.
func (p *Program) SetPorts(ports []Port) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	before := p.wanted
	p.wanted = make(map[int]hooks, len(ports))
	p.own.wanted = 0
	for _, port := range ports {
		p.wanted[port.Index] = port.hooks()
		if port.Hook == Own {
			p.own.wanted = port.Index
		}
	}
	segmenter := p.prepareTC()
	if len(before) > 0 && !maps.Equal(before, p.wanted) {
		// A port's next hook is in place before its present one starts to pass
		// frames, so that none takes the TUN path. reconcile reports any failure.
		_ = p.attachWanted()
	}
	p.slots.assign(p, ports)
	entries := make(map[uint32]boxPort, len(ports))
	if segmenter.rx != 0 {
		entries[uint32(segmenter.rx)] = boxPort{IsSegmenter: 1}
	}
	for _, port := range ports {
		entry := boxPort{
			Ifindex:     uint32(port.Index),
			Segmenter:   uint32(segmenter.tx),
			Slot:        p.slots[port.Index].number,
			IsCore:      boolByte(port.Side == translate.Core),
			Unfinished:  boolByte(port.Unfinished),
			MultiBuffer: boolByte(port.MultiBuffer),
			NoRedirect:  boolByte(port.NoRedirect || port.Hook == TC),
			Labelled:    boolByte(port.Labelled),
			HasTc:       boolByte(port.hooks()&onTC != 0),
			Flags:       port.flags(),
		}
		copy(entry.Mac[:], port.MAC)
		entries[entry.Ifindex] = entry
		for _, member := range port.Members {
			entries[uint32(member)] = entry
		}
	}
	if p.own.wanted != p.own.attached {
		// The segmenter drops the packets of a port that has no entry, so none may be sent there.
		if err := p.own.detach(); err != nil {
			return err
		}
	}
	if err := replace(p.objects.Ports, entries); err != nil {
		return fmt.Errorf("give the XDP program its ports: %w", err)
	}
	return p.reconcile()
}

// Detach takes the program, or an earlier one, off every port.
func (p *Program) Detach() error { return p.SetPorts(nil) }

// slots holds each port's place among a CPU's counters. Ports for which no slot is
// free share slot 0.
type slots map[int]slot

type slot struct {
	number uint16
	// driver and tc are what the slot's earlier ports had counted.
	driver, tc uint64
}

func (s slots) assign(p *Program, ports []Port) {
	var taken [len(boxCpu{}.ByPort)]bool
	for index, held := range s {
		if _, stays := p.wanted[index]; stays {
			taken[held.number] = true
		} else {
			delete(s, index)
		}
	}
	free := 1
	for _, port := range ports {
		if _, has := s[port.Index]; has {
			continue
		}
		for free < len(taken) && taken[free] {
			free++
		}
		fresh := slot{number: uint16(free % len(taken))}
		fresh.driver, fresh.tc = p.readSlot(fresh.number)
		s[port.Index], free = fresh, min(free+1, len(taken))
	}
}

func (p *Program) readSlot(number uint16) (driver, tc uint64) {
	for cpu := range p.eachCPU {
		driver += atomic.LoadUint64(&cpu.ByPort[number][0])
		tc += atomic.LoadUint64(&cpu.ByPort[number][1])
	}
	return driver, tc
}

// Packets returns how many of a port's packets the program has forwarded or
// dropped, in the driver and on the tc hook. It is valid until Close.
func (p *Program) Packets(index int) (driver, tc uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s, has := p.slots[index]
	if !has {
		return 0, 0
	}
	driver, tc = p.readSlot(s.number)
	return driver - s.driver, tc - s.tc
}

// NextHop is a port, and the address of a neighbor there.
type NextHop = kernel.Hop

// SetNextHops names the next hops that may be used for each exit whose route
// has several. For any other exit, only the port in its place may be.
func (p *Program) SetNextHops(exits map[netip.Addr][]NextHop) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	entries := map[boxExitHop]uint8{}
	for exit, hops := range exits {
		entries[boxExitHop{Exit: words(exit)}] = 1
		for _, hop := range hops {
			entries[boxExitHop{Exit: words(exit), Gateway: words(hop.Gateway), Ifindex: uint32(hop.Link)}] = 1
			entries[boxExitHop{Exit: words(exit), Ifindex: uint32(hop.Link)}] = 1 // for the strict source check
		}
	}
	if err := replace(p.objects.ExitHops, entries); err != nil {
		return fmt.Errorf("give the XDP program the next hops of %d exits: %w", len(exits), err)
	}
	return nil
}

// words returns an address as struct bpf_fib_lookup holds it.
func words(a netip.Addr) (w [4]uint32) {
	for i, b := 0, a.AsSlice(); len(b) > 0; i, b = i+1, b[4:] {
		w[i] = binary.NativeEndian.Uint32(b)
	}
	return w
}

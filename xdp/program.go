// Package xdp runs the packet logic in the network driver, or else on the tc
// hook. It holds the BPF program, its build output and its loader, and needs Linux 5.18.
//
// The program is attached by netlink and pins nothing, so it outlives the
// process whatever that process's mounts were. The next one finds it, and its
// maps, through the ports.
package xdp

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel -tags linux box bpf/box.c -- -mcpu=v3 -Wall -Werror -fno-strict-aliasing -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu
//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel -tags linux -no-global-types tc bpf/box.c -- -DON_TC=1 -mcpu=v3 -Wall -Werror -fno-strict-aliasing -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

import (
	"errors"
	"fmt"
	"maps"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/fwdtable"
	"github.com/asnfwd/asnfwd/translate"
)

// Options are what Open needs.
type Options struct {
	Settings
	// Ports are the interface indexes on which to look for an earlier program.
	Ports []int
	// Foreign are further ports, whose driver runs somebody else's program. They
	// can have the TC hook.
	Foreign []int
	// Ours is for a process without CAP_SYS_ADMIN, which cannot inspect the XDP
	// program that it finds on a port. With Ours, that program is taken for an earlier
	// box's and is replaced at Synced. Without Ours, finding one is an error.
	Ours bool
}

// Program is the loaded BPF program and its maps. Any goroutine may call its
// methods, but Synced belongs to the one that writes the table.
type Program struct {
	objects boxObjects
	// maps has the same maps by name.
	maps        map[string]*ebpf.Map
	mapped      [][]byte
	cpus, cpus6 []byte
	// table6 is nil while IPv6 is off.
	table, table6 *fwdtable.Table
	ipv6          bool
	ours          bool
	adopted       bool
	// before is the counters as they were when the maps were adopted.
	before, before6 [translate.MaxCounters]uint64

	mu sync.Mutex
	// These say, by interface, where this program should run, where it does, and where
	// an earlier process's program does.
	wanted, attached, earlier map[int]hooks
	// waiting is set while an earlier program, whose table could not be adopted, is
	// left to forward until ours is complete.
	waiting bool
	tc      tcState
	own     ownHook
	slots   slots
	samples sampling
}

// Open loads the program, on an earlier program's maps if it finds ones that
// fit. It attaches nothing; SetPorts does.
func Open(o Options) (_ *Program, err error) {
	// This fails only where the limit matters, and then so does the load.
	_ = rlimit.RemoveMemlock()
	p := &Program{ipv6: o.IPv6.Range.IsValid(), ours: o.Ours, attached: map[int]hooks{}, earlier: map[int]hooks{}, slots: slots{}}
	spec, err := p.sized(loadBox())
	if err != nil {
		return nil, err
	}
	earlier, layout, err := p.findEarlier(spec, o)
	if err != nil {
		return nil, err
	}
	defer closeAll(earlier)
	var options ebpf.CollectionOptions
	if layout == layoutVersion {
		options.MapReplacements = earlier
	}
	loaded, err := ebpf.NewCollectionWithOptions(spec, options)
	if err != nil {
		return nil, explainLoad(err)
	}
	defer loaded.Close() // all that Assign does not take
	p.maps = maps.Clone(loaded.Maps)
	if err := loaded.Assign(&p.objects); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, p.Close())
		}
	}()
	memory, err := p.mapMemory("", &p.cpus)
	if err != nil {
		return nil, err
	}
	if layout == 2 {
		if err := upgrade(earlier, memory); err != nil {
			return nil, err
		}
	}
	p.adopted = earlier != nil
	if p.adopted {
		p.table = fwdtable.Adopt(memory)
	} else {
		p.table = fwdtable.In(memory)
	}
	if p.ipv6 {
		if memory, err = p.mapMemory("6", &p.cpus6); err != nil {
			return nil, err
		}
		memory.Range6 = o.IPv6.Range
		if layout == layoutVersion {
			p.table6 = fwdtable.Adopt(memory)
		} else {
			p.table6 = fwdtable.In(memory)
		}
	}
	for c := range translate.Known().All() {
		p.before[c], p.before6[c] = p.Count(c), p.Count6(c)
	}
	p.startCounts(0) // An earlier process may have left sampling on.
	return p, p.Configure(o.Settings)
}

// sized fits the maps of either build of the program to this machine.
func (p *Program) sized(spec *ebpf.CollectionSpec, err error) (*ebpf.CollectionSpec, error) {
	if err != nil {
		return nil, err
	}
	cpus, err := ebpf.PossibleCPU()
	if err != nil {
		return nil, fmt.Errorf("count the CPUs: %w", err)
	}
	for _, name := range []string{"cpus", "lanes", "cpus6", "lanes6"} {
		spec.Maps[name].MaxEntries = uint32(cpus)
	}
	if !p.ipv6 {
		leaveOutIPv6(spec)
	}
	return spec, nil
}

func explainLoad(err error) error {
	if errors.Is(err, unix.EPERM) {
		return fmt.Errorf("load the XDP program: %w; run as root, or with CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN", unix.EPERM)
	}
	return fmt.Errorf("load the XDP program, which needs Linux 5.18, CAP_BPF and CAP_PERFMON: %w", err)
}

// mapMemory maps one family's arrays, whose names end in suffix.
func (p *Program) mapMemory(suffix string, cpus *[]byte) (memory fwdtable.Memory, err error) {
	for name, into := range map[string]*[]byte{
		"trie": &memory.Trie, "targets": &memory.Targets,
		"exits": &memory.Exits, "sets": &memory.Sets, "lanes": &memory.PerCPU, "cpus": cpus,
		"alternates": &memory.Alternates, "own_exits": &memory.OwnExits,
	} {
		if *into, err = mapInto(p.maps[name+suffix]); err != nil {
			return memory, err
		}
		p.mapped = append(p.mapped, *into)
	}
	return memory, nil
}

// mapInto maps an array into our memory.
func mapInto(m *ebpf.Map) ([]byte, error) {
	b, err := unix.Mmap(m.FD(), 0, int(m.MaxEntries())*int(m.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map the XDP table into memory: %w", err)
	}
	return b, nil
}

// Table returns the table that the program forwards by. It is valid until Close.
func (p *Program) Table() *Table { return p.table }

// Table6 is Table for IPv6, and nil while that is off.
func (p *Program) Table6() *Table { return p.table6 }

// Adopted reports whether the table is one that an earlier process left.
func (p *Program) Adopted() bool { return p.adopted }

// Synced says that the tables are complete. An adopted table takes the
// differences, and an earlier program with other maps is replaced.
func (p *Program) Synced() error {
	p.table.Synced()
	if p.table6 != nil {
		p.table6.Synced()
	}
	return p.ReplaceEarlier()
}

// ReplaceEarlier replaces, without waiting for Synced, an earlier program whose
// maps could not be adopted.
func (p *Program) ReplaceEarlier() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.waiting {
		return nil
	}
	p.waiting = false
	if p.wanted == nil {
		return nil // SetPorts is still to come
	}
	return p.reconcile()
}

// Close lets go of the program and unmaps its table. Where the program is
// attached it goes on forwarding.
func (p *Program) Close() error {
	errs := []error{p.samples.close(), p.objects.Close(), p.tc.program.Close(), p.own.detach(), p.own.program.Close()}
	for _, b := range p.mapped {
		errs = append(errs, unix.Munmap(b))
	}
	p.mapped, p.cpus, p.cpus6 = nil, nil, nil
	return errors.Join(errs...)
}

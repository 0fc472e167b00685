// Package xdp runs the packet logic in the network driver. It holds the BPF
// program, its build output and its loader, and needs Linux 5.18.
//
// The program is attached by netlink and pins nothing, so it outlives the
// process whatever that process's mounts were. The next one finds it, and its
// maps, through the ports.
package xdp

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel -tags linux box bpf/box.c -- -mcpu=v3 -Wall -Werror -fno-strict-aliasing -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

import (
	"errors"
	"fmt"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/flat"
	"github.com/asnfwd/asnfwd/translate"
)

// Options are what Open needs.
type Options struct {
	Settings
	// Ports are the interface indexes on which to look for an earlier program.
	Ports []int
	// Ours says that a program on a port is an earlier box's, should this
	// process not be allowed to inspect it, which takes CAP_SYS_ADMIN. It is
	// then replaced at Synced. Without Ours it is an error.
	Ours bool
}

// Program is the loaded BPF program and its maps. Any goroutine may call its
// methods, but Synced belongs to the one that writes the table.
type Program struct {
	objects boxObjects
	mapped  [][]byte
	cpus    []byte
	table   *flat.Table
	ours    bool
	adopted bool
	// before is the counters as they were when the maps were adopted.
	before [translate.MaxCounters]uint64

	mu sync.Mutex
	// attached holds the ports that run this program. Those in waiting run an
	// earlier one whose table could not be adopted, until Synced.
	attached, waiting map[int]bool
}

// Open loads the program, on an earlier program's maps if it finds ones that
// fit. It attaches nothing; SetPorts does.
func Open(o Options) (_ *Program, err error) {
	// This fails only where the limit matters, and then so does the load.
	_ = rlimit.RemoveMemlock()
	spec, err := loadSpec()
	if err != nil {
		return nil, err
	}
	p := &Program{ours: o.Ours, attached: map[int]bool{}, waiting: map[int]bool{}}
	earlier, layout, err := p.findEarlier(spec, o)
	if err != nil {
		return nil, err
	}
	defer closeAll(earlier)
	var options ebpf.CollectionOptions
	if layout == layoutVersion {
		options.MapReplacements = earlier
	}
	if err := spec.LoadAndAssign(&p.objects, &options); err != nil {
		return nil, explainLoad(err)
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, p.Close())
		}
	}()
	memory, err := p.mapMemory()
	if err != nil {
		return nil, err
	}
	if layout == 2 {
		if err := upgrade(earlier, memory); err != nil {
			return nil, err
		}
	}
	if p.adopted = earlier != nil; p.adopted {
		p.table = flat.Adopt(memory)
	} else {
		p.table = flat.In(memory)
	}
	for c := range translate.Known().All() {
		p.before[c] = p.Count(c)
	}
	return p, p.Configure(o.Settings)
}

func loadSpec() (*ebpf.CollectionSpec, error) {
	spec, err := loadBox()
	if err != nil {
		return nil, err
	}
	cpus, err := ebpf.PossibleCPU()
	if err != nil {
		return nil, fmt.Errorf("count the CPUs: %w", err)
	}
	spec.Maps["cpus"].MaxEntries = uint32(cpus)
	spec.Maps["lanes"].MaxEntries = uint32(cpus)
	return spec, nil
}

func explainLoad(err error) error {
	if errors.Is(err, unix.EPERM) {
		return fmt.Errorf("load the XDP program: %w; run as root, or with CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN", unix.EPERM)
	}
	return fmt.Errorf("load the XDP program, which needs Linux 5.18, CAP_BPF and CAP_PERFMON: %w", err)
}

func (p *Program) mapMemory() (memory flat.Memory, err error) {
	for m, into := range map[*ebpf.Map]*[]byte{
		p.objects.Nodes:   &memory.Nodes,
		p.objects.Leaves:  &memory.Leaves,
		p.objects.Targets: &memory.Targets,
		p.objects.Exits:   &memory.Exits,
		p.objects.Sets:    &memory.Sets,
		p.objects.Cpus:    &p.cpus,
		p.objects.Lanes:   &memory.Lanes,
	} {
		if *into, err = mapInto(m); err != nil {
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

// Adopted reports whether the table is one that an earlier process left.
func (p *Program) Adopted() bool { return p.adopted }

// Synced says that the table is complete. An adopted table takes the
// differences, and an earlier program with other maps is replaced.
func (p *Program) Synced() error {
	p.table.Synced()
	p.mu.Lock()
	defer p.mu.Unlock()
	var errs []error
	for index := range p.waiting {
		delete(p.waiting, index)
		errs = append(errs, p.attach(index))
	}
	return errors.Join(errs...)
}

// Close lets go of the program and unmaps its table. Where the program is
// attached it goes on forwarding.
func (p *Program) Close() error {
	errs := []error{p.objects.Close()}
	for _, b := range p.mapped {
		errs = append(errs, unix.Munmap(b))
	}
	p.mapped, p.cpus = nil, nil
	return errors.Join(errs...)
}

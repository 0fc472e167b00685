package xdp

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// newHeld makes an array for one of the holders of bpf/filter.h, and maps it.
func newHeld(holder string, entries int) (*ebpf.Map, []byte, error) {
	spec, err := loadBox()
	if err != nil {
		return nil, nil, err
	}
	inner := spec.Maps[holder].InnerMap
	inner.MaxEntries = uint32(entries)
	array, err := ebpf.NewMap(inner)
	if err != nil {
		return nil, nil, fmt.Errorf("make room for the filter rules: %w", err)
	}
	memory, err := mapInto(array)
	if err != nil {
		return nil, nil, errors.Join(err, array.Close())
	}
	return array, memory, nil
}

// RuleMeters gives the filter rules new counters and rate limits, and returns
// their memory, which is valid until Close.
func (p *Program) RuleMeters() ([]byte, error) {
	array, memory, err := newHeld("rule_meters", 1+int(p.objects.Cpus.MaxEntries()))
	if err != nil {
		return nil, err
	}
	defer array.Close()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.mapped = append(p.mapped, memory)
	return memory, p.objects.RuleMeters.Put(uint32(0), array)
}

// SetRules replaces the compiled filter rules in one step, or with nil removes
// them. They apply to the ports that have Filtered set. The kernel returns only
// when no packet is being judged by the previous rules.
func (p *Program) SetRules(image []byte) error {
	if image == nil {
		// Deleting makes the kernel wait even if there is nothing to delete.
		if id, err := p.objects.RuleSet.LookupBytes(uint32(0)); id == nil {
			return err
		}
		return p.objects.RuleSet.Delete(uint32(0))
	}
	array, memory, err := newHeld("rule_set", 1)
	if err != nil {
		return err
	}
	defer array.Close()
	copy(memory, image)
	return errors.Join(unix.Munmap(memory), p.objects.RuleSet.Put(uint32(0), array))
}

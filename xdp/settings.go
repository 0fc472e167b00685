package xdp

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"

	"github.com/cilium/ebpf"

	"github.com/asnfwd/asnfwd/translate"
)

// layoutVersion goes up with every change to the meaning of a map.
const layoutVersion = 3

// Settings are the program's. The first five are as in translate.Box.
type Settings struct {
	Range    netip.Prefix
	Format   translate.Format
	Protocol uint8
	CoreMTU  int
	MSS      uint16

	// OneRoute says that one route, by gateways, serves the whole range.
	// SinglePath says that no route has several next hops. Each lets the program
	// ask the kernel less often, and false is always safe.
	OneRoute, SinglePath bool
}

func (s Settings) encode() boxSettings {
	return boxSettings{
		Layout:     layoutVersion,
		RangeFirst: number(s.Range.Addr()),
		RangeMask:  math.MaxUint32 << (32 - s.Range.Bits()),
		CoreMtu:    uint32(min(cmp.Or(s.CoreMTU, math.MaxUint16), math.MaxUint16)),
		Mss:        s.MSS,
		UseOption:  flag(s.Format == translate.Option),
		Protocol:   s.Protocol,
		OneRoute:   flag(s.OneRoute),
		SinglePath: flag(s.SinglePath),
	}
}

// Configure replaces the settings.
func (p *Program) Configure(s Settings) error {
	if err := p.objects.Settings.Put(uint32(0), s.encode()); err != nil {
		return fmt.Errorf("write the XDP settings: %w", err)
	}
	return nil
}

// SetLocal names the addresses that the machine takes packets for: its own and
// the broadcast addresses of its subnets.
func (p *Program) SetLocal(addresses []netip.Addr) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	var filter boxLocalFilter
	set := make(map[uint32]uint8, len(addresses))
	for _, a := range addresses {
		set[number(a)] = 1
		bit := number(a) * 0x9e3779b1 >> 20 // as scatter in state.h
		filter.Bits[bit/64] |= 1 << (bit % 64)
	}
	if err := errors.Join(replace(p.objects.Locals, set), p.objects.LocalFilter.Put(uint32(0), filter)); err != nil {
		return fmt.Errorf("give the XDP program %d local addresses: %w", len(set), err)
	}
	return nil
}

// replace makes a hash map equal to want. An entry that stays is never missing.
func replace[K, V comparable](m *ebpf.Map, want map[K]V) error {
	var key K
	var value V
	have := map[K]V{}
	entries := m.Iterate()
	for entries.Next(&key, &value) {
		have[key] = value
	}
	if err := entries.Err(); err != nil {
		return err
	}
	for key := range have {
		if _, stays := want[key]; !stays {
			if err := m.Delete(key); err != nil {
				return err
			}
		}
	}
	for key, value := range want {
		if old, ok := have[key]; !ok || old != value {
			if err := m.Put(key, value); err != nil {
				return err
			}
		}
	}
	return nil
}

func number(a netip.Addr) uint32 {
	b := a.As4()
	return binary.BigEndian.Uint32(b[:])
}

func flag(b bool) uint8 {
	if b {
		return 1
	}
	return 0
}

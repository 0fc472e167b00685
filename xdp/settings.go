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

// Settings configure the program. The first five fields are as in translate.Box.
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

	// Port is as in translate.Box too.
	Port uint16

	// IPv6 is zero while that family is left to the kernel. Its Range has to
	// stay as Open was given it.
	IPv6 Settings6
}

// Settings6 are the settings that IPv6 has separately. Range is a /64.
type Settings6 struct {
	Range                netip.Prefix
	CoreMTU              int
	MSS                  uint16
	OneRoute, SinglePath bool
}

// The keys of the maps that have an entry for each family.
const (
	forIPv4 uint32 = iota
	forIPv6
)

func (s Settings6) encode() boxSettings {
	both := Settings{Range: netip.PrefixFrom(netip.IPv4Unspecified(), 0), CoreMTU: s.CoreMTU, MSS: s.MSS, OneRoute: s.OneRoute, SinglePath: s.SinglePath}.encode()
	both.Range6 = halves(s.Range.Addr()).High
	return both
}

func (s Settings) encode() boxSettings {
	return boxSettings{
		Layout:     layoutVersion,
		RangeFirst: number(s.Range.Addr()),
		RangeMask:  math.MaxUint32 << (32 - s.Range.Bits()),
		CoreMtu:    uint32(min(cmp.Or(s.CoreMTU, math.MaxUint16), math.MaxUint16)),
		Mss:        s.MSS,
		Format:     formatID(s.Format),
		Port:       cmp.Or(s.Port, translate.DefaultPort),
		Protocol:   s.Protocol,
		OneRoute:   boolByte(s.OneRoute),
		SinglePath: boolByte(s.SinglePath),
	}
}

// formatID returns the program's number for a format, as its header in bpf/ has
// it. The released maps fix those of the first three; any later format has the
// number of its translate.Format.
func formatID(f translate.Format) uint8 {
	released := map[translate.Format]uint8{translate.Option: 8, translate.IPIP: 20, translate.UDP: 28}
	return cmp.Or(released[f], uint8(f))
}

// Configure replaces the settings.
func (p *Program) Configure(s Settings) error {
	if err := errors.Join(p.objects.Settings.Put(forIPv4, s.encode()), p.objects.Settings.Put(forIPv6, s.IPv6.encode())); err != nil {
		return fmt.Errorf("write the XDP settings: %w", err)
	}
	return nil
}

// SetLocal names the addresses that the machine takes packets for: its own and
// the broadcast addresses of its subnets.
func (p *Program) SetLocal(addresses []netip.Addr) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	var filter, filter6 boxLocalFilter
	set, set6 := map[uint32]uint8{}, map[boxAddress]uint8{}
	for _, a := range addresses {
		switch key := halves(a); {
		case a.Is4():
			set[number(a)] = 1
			filter.add(number(a))
		case p.table6 != nil:
			set6[key] = 1
			folded := key.High ^ key.Low // as is_local in packet.h
			filter6.add(uint32(folded ^ folded>>32))
		}
	}
	err := errors.Join(replace(p.objects.Locals, set), p.objects.LocalFilter.Put(forIPv4, filter),
		replace(p.objects.Locals6, set6), p.objects.LocalFilter.Put(forIPv6, filter6))
	if err != nil {
		return fmt.Errorf("give the XDP program %d local addresses: %w", len(addresses), err)
	}
	return nil
}

func (f *boxLocalFilter) add(key uint32) {
	bit := key * 0x9e3779b1 >> 20 // as scatter in state.h
	f.Bits[bit/64] |= 1 << (bit % 64)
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

func halves(a netip.Addr) boxAddress {
	b := a.As16()
	return boxAddress{High: binary.BigEndian.Uint64(b[:]), Low: binary.BigEndian.Uint64(b[8:])}
}

func boolByte(b bool) uint8 {
	if b {
		return 1
	}
	return 0
}

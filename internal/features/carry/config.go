package carry

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/carry/carrier"
	"github.com/asnfwd/asnfwd/internal/features/carry/names"
)

const (
	maxArchitectures = 32
	ethernetHeader   = 14
	// maxKeyOffset lies inside the largest jumbo frame.
	maxKeyOffset = 9000
	// leastEtherType is where lengths end (IEEE 802.3 clause 3.2.6).
	leastEtherType = 0x0600
)

// reservedEtherTypes names the owners of the EtherTypes that cannot be carried.
var reservedEtherTypes = map[uint16]string{
	0x0800: "IPv4", 0x86dd: "IPv6", 0x0806: "ARP", 0x8035: "reverse ARP",
	0x8100: "VLANs", 0x88a8: "VLANs", 0x9100: "VLANs", 0x9200: "VLANs",
	0x88cc: "LLDP", 0x8808: "flow control", 0x8809: "link aggregation", 0x88b5: "the fabric", 0x88b6: "the fabric",
}

// settings are the entries of box.carry.
type settings struct {
	Architectures []carrier.Architecture
}

func (s *settings) Keys(c *config.Config) config.Keys {
	return config.Keys{
		// box.carry: A list of architectures that are not IP, whose frames the box carries across the core.
		// Default: none.
		"box.carry": func(v config.Value) {
			s.Architectures = readArchitectures(v)
			isRouteServer := func(n config.Neighbor) bool { return n.Feed && n.ASN == c.ASN }
			if len(s.Architectures) > 0 && c.RouteServer == nil && !slices.ContainsFunc(c.BGP.Neighbors, isRouteServer) {
				v.Failf("names come from a route server; add one to bgp.neighbors with role: feed, or add a route_server section")
			}
		},
	}
}

func (s *settings) NeedsRestart(next *config.Config) []string {
	if slices.Equal(s.Architectures, config.SectionOf[settings](next).Architectures) {
		return nil
	}
	return []string{"box.carry"}
}

func readArchitectures(list config.Value) (all []carrier.Architecture) {
	if list.Off() {
		return nil
	}
	for _, entry := range list.Items() {
		var a carrier.Architecture
		entry.Section(config.Keys{
			// box.carry.name: The architecture's name, which `asnfwd names` uses. Required.
			"name": func(v config.Value) { a.Name = v.Name() },
			// box.carry.ethertype: The EtherType of its frames, such as `0x0880`. Required.
			"ethertype": func(v config.Value) { a.EtherType = config.Parsed(v, parseEtherType) },
			// box.carry.key: Where a frame has its name: `destination` for the destination MAC address,
			// `novagenesis`, or a section with `offset` and `length`. Required.
			"key": func(v config.Value) { readKey(&a, v) },
		})
		for _, key := range []string{"name", "ethertype", "key"} {
			if !entry.Has(key) {
				entry.Failf("no %s; write an entry such as {name: etarch, ethertype: 0x0880, key: destination}", key)
			}
		}
		switch {
		case slices.ContainsFunc(all, func(b carrier.Architecture) bool { return b.Name == a.Name }):
			entry.At("name").Failf("duplicate architecture %s; give each its own name", config.Quote(a.Name))
		case slices.ContainsFunc(all, func(b carrier.Architecture) bool { return b.EtherType == a.EtherType }):
			entry.At("ethertype").Failf("duplicate EtherType 0x%04x; keep one entry for it", a.EtherType)
		case len(all) == maxArchitectures:
			entry.Failf("there are over %d architectures; remove some", maxArchitectures)
		}
		if entry.Failed() {
			return nil
		}
		all = append(all, a)
	}
	return all
}

func readKey(a *carrier.Architecture, v config.Value) {
	if !v.IsSection() {
		a.Fragmented = v.Choice("destination", "novagenesis") == "novagenesis"
		if a.Fragmented {
			a.Offset, a.Length = ethernetHeader+104, 8
		} else {
			a.Length = 6
		}
		return
	}
	a.Offset = ethernetHeader
	v.Section(config.Keys{
		// box.carry.key.offset: Where the name starts, in bytes from the start of the payload. Default: `0`.
		"offset": func(v config.Value) { a.Offset += int(v.Number(0, maxKeyOffset)) },
		// box.carry.key.length: The name's length in bytes, at most 64. Required.
		"length": func(v config.Value) { a.Length = int(v.Number(1, names.MaxLength)) },
	})
	if !v.Has("length") {
		v.Failf("no length; name bytes of the payload, as in {offset: 4, length: 6}")
	}
}

// parseEtherType takes decimal too, since YAML tools rewrite 0x0880 as 2176.
func parseEtherType(text string) (uint16, error) {
	digits, isHex := strings.CutPrefix(strings.ToLower(text), "0x")
	base := 10
	if isHex {
		base = 16
	}
	n, err := strconv.ParseUint(digits, base, 16)
	if err != nil || n < leastEtherType {
		return 0, fmt.Errorf("%s is not an EtherType; use one from 0x0600 to 0xffff, with the 0x", config.Quote(text))
	}
	if owner, taken := reservedEtherTypes[uint16(n)]; taken {
		return 0, fmt.Errorf("%s belongs to %s, and cannot be carried; use the architecture's own EtherType", config.Quote(text), owner)
	}
	return uint16(n), nil
}

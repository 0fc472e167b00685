package config

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// MaxKeyLength is the most bytes that a name can have.
const MaxKeyLength = 64

const (
	maxArchitectures = 32
	ethernetHeader   = 14
	// maxKeyOffset lies inside the largest jumbo frame.
	maxKeyOffset = 9000
	// leastEtherType is where lengths end (IEEE 802.3 clause 3.2.6).
	leastEtherType = 0x0600
)

// Architecture is an entry of box.carry.
type Architecture struct {
	Name      string
	EtherType uint16
	// Offset and Length place the name, counting from the start of the frame.
	Offset, Length int
	// Fragmented is set for NovaGenesis, where only a message's first fragment has the name.
	Fragmented bool
}

// spokenFor names the owners of the EtherTypes that cannot be carried.
var spokenFor = map[uint16]string{
	0x0800: "IPv4", 0x86dd: "IPv6", 0x0806: "ARP", 0x8035: "reverse ARP",
	0x8100: "VLANs", 0x88a8: "VLANs", 0x9100: "VLANs", 0x9200: "VLANs",
	0x88cc: "LLDP", 0x8808: "flow control", 0x8809: "link aggregation", 0x88b5: "the fabric", 0x88b6: "the fabric",
}

func readCarry(list value) (all []Architecture) {
	if list.off() {
		return nil
	}
	for _, entry := range list.items() {
		var a Architecture
		entry.section(keys{
			"name":      func(v value) { a.Name = parsed(v, func(s string) (string, error) { return s, CheckName(s) }) },
			"ethertype": func(v value) { a.EtherType = parsed(v, parseEtherType) },
			"key":       a.readKey,
		})
		for _, key := range []string{"name", "ethertype", "key"} {
			if !entry.has(key) {
				entry.failf("no %s; write an entry such as {name: etarch, ethertype: 0x0880, key: destination}", key)
			}
		}
		switch {
		case slices.ContainsFunc(all, func(b Architecture) bool { return b.Name == a.Name }):
			entry.at("name").failf("duplicate architecture %s; give each its own name", quote(a.Name))
		case slices.ContainsFunc(all, func(b Architecture) bool { return b.EtherType == a.EtherType }):
			entry.at("ethertype").failf("duplicate EtherType 0x%04x; keep one entry for it", a.EtherType)
		case len(all) == maxArchitectures:
			entry.failf("there are over %d architectures; remove some", maxArchitectures)
		}
		if entry.failed() {
			return nil
		}
		all = append(all, a)
	}
	return all
}

func (a *Architecture) readKey(v value) {
	if v.kind != mapping {
		if a.Fragmented = v.choice("destination", "novagenesis") == "novagenesis"; a.Fragmented {
			a.Offset, a.Length = ethernetHeader+104, 8
		} else {
			a.Length = 6
		}
		return
	}
	a.Offset = ethernetHeader
	v.section(keys{
		"offset": func(v value) { a.Offset += int(v.number(0, maxKeyOffset)) },
		"length": func(v value) { a.Length = int(v.number(1, MaxKeyLength)) },
	})
	if !v.has("length") {
		v.failf("no length; name bytes of the payload, as in {offset: 4, length: 6}")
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
		return 0, fmt.Errorf("%s is not an EtherType; use one from 0x0600 to 0xffff, with the 0x", quote(text))
	}
	if owner := spokenFor[uint16(n)]; owner != "" {
		return 0, fmt.Errorf("%s belongs to %s, and cannot be carried; use the architecture's own EtherType", quote(text), owner)
	}
	return uint16(n), nil
}

// checkCarry refuses a box that could never learn a name.
func (l loader) checkCarry(top value) {
	if l.Box != nil && len(l.Box.Carry) > 0 && l.RouteServer == nil && !slices.ContainsFunc(l.BGP.Neighbors, func(n Neighbor) bool { return n.Feed && n.ASN == l.ASN }) {
		top.at("box").at("carry").failf("names come from a route server; add one to bgp.neighbors with role: feed, or add a route_server section")
	}
}

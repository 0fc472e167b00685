package config

import (
	"math"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// maxPassword is Linux's limit on a TCP MD5 key.
const maxPassword = 80

func (l loader) readNeighbor(entry value) Neighbor {
	n := Neighbor{Port: bgpPort, HoldTime: 90 * time.Second}
	entry.section(keys{
		"address":       func(v value) { n.Address = l.unicast(v) },
		"asn":           func(v value) { n.ASN = v.speakerASN() },
		"role":          func(v value) { l.readRoles(v, &n) },
		"port":          func(v value) { n.Port = uint16(v.number(1, math.MaxUint16)) },
		"local_address": func(v value) { n.LocalAddress = l.unicast(v) },
		"passive":       func(v value) { n.Passive = v.boolean() },
		"password":      func(v value) { n.Password = v.checkPassword(v.verbatim()) },
		"password_file": func(v value) { n.Password = l.readPasswordFile(v) },
		"multihop":      func(v value) { n.Multihop = v.ttl() },
		"local_pref":    func(v value) { n.LocalPref = new(uint32(v.number(0, math.MaxUint32))) },
		"max_prefixes":  func(v value) { n.MaxPrefixes = int(v.number(0, math.MaxInt32)) },
		// RFC 4271, section 4.2: zero, or at least three seconds.
		"hold_time": func(v value) {
			n.HoldTime = v.durationOrOff(3*time.Second, math.MaxUint16*time.Second).Truncate(time.Second)
		},
		"next_hop":          func(v value) { l.readNextHops(v, &n) },
		"import":            func(v value) { n.Checks = readChecks(v) },
		"families":          func(v value) { n.Families = l.readFamilies(v) },
		"export":            func(v value) { n.Export = l.prefixes(v) },
		"prepend":           func(v value) { n.Prepend = int(v.number(0, 32)) },
		"communities":       func(v value) { n.Communities, n.LargeCommunities = readCommunities(v) },
		"customers":         func(v value) { n.Customers, n.LargeCustomers = readCommunities(v) },
		"exchange_locators": func(v value) { n.ExchangeLocators = v.boolean() },
	})
	if l.RouteServer == nil {
		n.Feed = true
	}
	l.checkNeighbor(entry, n)
	return n
}

func (l loader) checkNeighbor(entry value, n Neighbor) {
	switch {
	case !n.Address.IsValid():
		entry.failf("this neighbor has no address; add one, as in \"address: 192.0.2.1\"")
	case n.ASN == 0:
		entry.failf("neighbor %s has no asn; add its AS number", n.Address)
	case n.Relay && l.ASN != 0 && n.ASN != l.ASN:
		entry.at("asn").failf("relay %s must be in our own AS, %d", n.Address, l.ASN)
	case !n.Feed && !n.Core && !n.Box && !n.Relay:
		entry.failf("neighbor %s has no role; add \"role: feed\", core or box", n.Address)
	case entry.has("password") && entry.has("password_file"):
		entry.at("password_file").failf("neighbor %s has a password too; keep one of the two", n.Address)
	case n.Passive && !l.BGP.Listen.IsValid():
		entry.at("passive").failf("%s could never connect, because bgp.listen is off; remove one of the two", n.Address)
	case n.LocalAddress.IsValid() && n.LocalAddress.Is4() != n.Address.Is4():
		entry.at("local_address").failf("%s cannot connect to %s; use an address of the neighbor's family", n.LocalAddress, n.Address)
	case n.ExchangeLocators && !n.Feed:
		entry.at("exchange_locators").failf("applies to feeds only; remove it, or give %s the role feed", n.Address)
	case entry.has("import") && !n.Feed:
		entry.at("import").failf("applies to feeds only; remove it, or give %s the role feed", n.Address)
	case len(n.Export) > 0 && !n.Feed:
		entry.at("export").failf("applies to feeds only; remove it, or give %s the role feed", n.Address)
	case len(n.Customers)+len(n.LargeCustomers) > 0 && (!n.Feed || !n.Core):
		entry.at("customers").failf("applies to a border that is both feed and core; remove it, or give %s the role [feed, core]", n.Address)
	case l.needsNextHop(n):
		entry.failf("eBGP feed %s has no next_hop, and a route server forwards nothing; set it to the edge address of the box that faces this feed", n.Address)
	}
}

// needsNextHop reports whether routes sent to n would draw traffic to a
// machine that is only a route server.
func (l loader) needsNextHop(n Neighbor) bool {
	if l.Box != nil || l.RouteServer == nil || l.ASN == 0 || n.ASN == l.ASN || !n.Feed || n.NextHop.IsValid() || n.NextHop6.IsValid() {
		return false
	}
	return len(l.RouteServer.Announce) > 0 || len(n.Export) > 0 || n.ExchangeLocators
}

// readNextHops takes an address, or a list with one of each family.
func (l loader) readNextHops(v value, n *Neighbor) {
	for _, item := range v.words() {
		a, field := l.unicast(item), &n.NextHop
		if a.Is6() {
			field = &n.NextHop6
		}
		if field.IsValid() {
			item.failf("%s and %s are of one address family; keep one of the two", *field, a)
		}
		*field = a
	}
}

func (l loader) readFamilies(v value) (families wire.Families) {
	for _, item := range v.words() {
		if item.choice("ipv4", "ipv6") == "ipv4" {
			families |= wire.IPv4.Only()
		} else if families |= wire.IPv6.Only(); !l.IPv6() {
			item.failf("IPv6 is off; set locator_prefix6, as in \"locator_prefix6: fd0b::/64\"")
		}
	}
	return families
}

func (l loader) readRoles(v value, n *Neighbor) {
	for _, item := range v.words() {
		role := item.choice("feed", "core", "box", "relay")
		if role != "feed" && l.RouteServer == nil {
			item.failf("%s needs a route_server section; a box names its route servers with the role feed", quote(item.text))
		}
		n.Feed = n.Feed || role == "feed"
		n.Core = n.Core || role == "core"
		n.Box = n.Box || role == "box"
		n.Relay = n.Relay || role == "relay"
	}
	if n.Relay && (n.Feed || n.Core || n.Box) {
		v.failf("\"relay\" goes with no other role; give the relay and any router beside it an address and an entry each")
	}
	if n.Box && (n.Feed || n.Core) {
		v.failf("\"box\" goes with no other role; give the box and the router beside it an address and an entry each")
	}
}

func (l loader) unicast(v value) netip.Addr {
	a := parsed(v, ParseAddress)
	switch {
	case a.IsUnspecified() || a.IsMulticast() || a == netip.AddrFrom4([4]byte{255, 255, 255, 255}):
		v.failf("%s is no host's address; use a unicast one", a)
	case a.Is6() && a.IsLinkLocalUnicast():
		v.failf("%s is link-local; use a global or unique local address", a)
	case l.RangeOf(a).Contains(a):
		v.failf("%s is inside the locator range %s; choose a range that this network does not use", a, l.RangeOf(a))
	}
	return a
}

func (v value) ttl() uint8 {
	if on, ok := parseBool(v.word()); ok {
		if on {
			return math.MaxUint8
		}
		return 0
	}
	return uint8(v.number(0, math.MaxUint8))
}

func (v value) checkPassword(password string) string {
	if password == "" || len(password) > maxPassword || strings.Contains(password, "\n") {
		v.failf("a password is one line of 1 to %d bytes; correct it or remove the key", maxPassword)
	}
	return password
}

func (l loader) readPasswordFile(v value) string {
	path := l.path(v)
	if v.failed() {
		return ""
	}
	data, err := readFile(path)
	if err != nil {
		v.failf("cannot read %s: %w; make it a file that the daemon's user may read", path, err)
		return ""
	}
	text, err := decodeText(data)
	if err != nil || strings.Contains(text, "\ufffd") {
		v.failf("%s is not UTF-8 text; save it as that", path)
	}
	return v.checkPassword(strings.TrimRight(text, "\n"))
}

func readCommunities(v value) (standard []uint32, large [][3]uint32) {
	for _, item := range v.items() {
		item = item.joined()
		// Routers list communities with spaces between them.
		for s := range strings.FieldsSeq(strings.ReplaceAll(item.word(), ",", " ")) {
			if c, ok := wire.CommunityByName(s); ok {
				standard = append(standard, c)
			} else if p := splitNumbers(s, 16); len(p) == 2 {
				standard = append(standard, p[0]<<16|p[1])
			} else if p := splitNumbers(s, 32); len(p) == 3 {
				large = append(large, [3]uint32(p))
			} else {
				item.failf("%s is not a community; write 65000:100 (each part up to 65535), 65000:1:100 or a name such as no-export", quote(s))
			}
		}
	}
	return standard, large
}

// splitNumbers returns the numbers between colons, or nil if one is not a
// number of that many bits.
func splitNumbers(s string, bits int) []uint32 {
	var out []uint32
	for part := range strings.SplitSeq(s, ":") {
		n, err := strconv.ParseUint(part, 10, bits)
		if err != nil {
			return nil
		}
		out = append(out, uint32(n))
	}
	return out
}

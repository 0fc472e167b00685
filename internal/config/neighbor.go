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

func (l loader) readNeighbor(entry Value) Neighbor {
	n := Neighbor{Port: bgpPort, HoldTime: 90 * time.Second}
	l.readOwn(entry, Keys{
		// bgp.neighbors.address: The neighbor's address. Each address may have only one entry. Required.
		// Reloadable.
		"address": func(v Value) { n.Address = l.unicast(v) },
		// bgp.neighbors.asn: The neighbor's AS number. Your own makes the session iBGP. Required. Reloadable.
		"asn": func(v Value) { n.ASN = v.speakerASN() },
		// bgp.neighbors.role: `feed`, `core`, `[feed, core]`, `box` or `relay`. A route server needs it for every
		// neighbor. A box or a relay has only feeds, which are its route servers. Reloadable.
		"role": func(v Value) { l.readRoles(v, &n) },
		// bgp.neighbors.port: The TCP port to connect to. Default: `179`. Reloadable.
		"port": func(v Value) { n.Port = uint16(v.Number(1, math.MaxUint16)) },
		// bgp.neighbors.local_address: The address to connect from. Default: the kernel's choice. Reloadable.
		"local_address": func(v Value) { n.LocalAddress = l.unicast(v) },
		// bgp.neighbors.passive: Never connect, but wait for the neighbor to do so. Default: `false`. Reloadable.
		"passive": func(v Value) { n.Passive = v.Boolean() },
		// bgp.neighbors.password: The TCP MD5 key, of up to 80 bytes. Quote it if it has punctuation. No command
		// but `router-config` shows it. Reloadable.
		"password": func(v Value) { n.Password = v.checkPassword(v.verbatim()) },
		// bgp.neighbors.password_file: A file that holds the password. It is read again at each reload.
		// Reloadable.
		"password_file": func(v Value) { n.Password = l.readPasswordFile(v) },
		// bgp.neighbors.multihop: The TTL of an eBGP session, or `true` for 255. Default: off. Reloadable.
		"multihop": func(v Value) { n.Multihop = v.ttl() },
		// bgp.neighbors.local_pref: The LOCAL_PREF to give all routes from this neighbor. Default: as received, or
		// 100. Reloadable.
		"local_pref": func(v Value) { n.LocalPref = new(uint32(v.Number(0, math.MaxUint32))) },
		// bgp.neighbors.max_prefixes: The most prefixes to accept in each address family. A family that exceeds it
		// is ignored, and the session closes when no family is left. That lasts until you run `asnfwd neighbor
		// reset` or change the limit. Default: no limit. Reloadable.
		"max_prefixes": func(v Value) { n.MaxPrefixes = int(v.Number(0, math.MaxInt32)) },
		// bgp.neighbors.hold_time: The BGP hold time: at least 3s, or 0 for no keepalives. Default: `90s`.
		// Reloadable.
		"hold_time": func(v Value) {
			// RFC 4271, section 4.2: zero, or at least three seconds.
			n.HoldTime = v.DurationOrOff(3*time.Second, math.MaxUint16*time.Second).Truncate(time.Second)
		},
		// bgp.neighbors.next_hop: The next hop of the routes announced to this feed: an address, or a list with
		// one of each family. A route server that is not also a box needs it for every eBGP feed that it announces
		// anything to. Set it to the edge address of the box that faces the feed. Default: the session's local
		// address. Reloadable.
		"next_hop": func(v Value) { l.readNextHops(v, &n) },
		// bgp.neighbors.import: This section sets checks on the routes from a feed. Default: no checks.
		// Reloadable.
		"import": func(v Value) { n.Checks = readChecks(v) },
		// bgp.neighbors.families: The address families that the session offers: `ipv4`, `ipv6` or both. Default:
		// all that are on. Reloadable.
		"families": func(v Value) { n.Families = l.readFamilies(v) },
		// bgp.neighbors.export: A list of prefixes. The core's routes at or inside them are announced to this
		// feed. Default: none. Reloadable.
		"export": func(v Value) { n.Export = l.prefixes(v) },
		// bgp.neighbors.prepend: How many extra copies of your AS to put on the routes sent to this neighbor, up
		// to 32. Default: `0`. Reloadable.
		"prepend": func(v Value) { n.Prepend = int(v.Number(0, 32)) },
		// bgp.neighbors.communities: Communities to add to the routes sent to this neighbor: standard
		// (`65000:100`), large (`65000:1:100`), `no-export`, `no-advertise`, `no-export-subconfed`, `no-peer`,
		// `blackhole` or `graceful-shutdown`. Default: none. Reloadable.
		"communities": func(v Value) { n.Communities, n.LargeCommunities = readCommunities(v) },
		// bgp.neighbors.customers: The communities that mark a customer's route, on a neighbor with the role
		// `[feed, core]`. On the router beside a box that has no core port, they name the routes that
		// `router-config` keeps in the kernel. Default: none. Reloadable.
		"customers": func(v Value) { n.Customers, n.LargeCustomers = readCommunities(v) },
		// bgp.neighbors.exchange_locators: This feed runs ASN-FWD too, so exchange origin locators with it.
		// Default: `false`. Reloadable.
		"exchange_locators": func(v Value) { n.ExchangeLocators = v.Boolean() },
	})
	if l.RouteServer == nil {
		n.Feed = true
	}
	n.Beside = l.Box.IsBorder() && l.RouteServer != nil && n.Feed && !n.Core && n.ASN == l.ASN
	l.checkNeighbor(entry, n)
	return n
}

func (l loader) checkNeighbor(entry Value, n Neighbor) {
	switch {
	case !n.Address.IsValid():
		entry.Failf("this neighbor has no address; add one, as in \"address: 192.0.2.1\"")
	case n.ASN == 0:
		entry.Failf("neighbor %s has no asn; add its AS number", n.Address)
	case n.Relay && l.ASN != 0 && n.ASN != l.ASN:
		entry.At("asn").Failf("relay %s must be in our own AS, %d", n.Address, l.ASN)
	case !n.Feed && !n.Core && !n.Box && !n.Relay:
		entry.Failf("neighbor %s has no role; add \"role: feed\", core or box", n.Address)
	case entry.Has("password") && entry.Has("password_file"):
		entry.At("password_file").Failf("neighbor %s has a password too; keep one of the two", n.Address)
	case n.Passive && !l.BGP.Listen.IsValid():
		entry.At("passive").Failf("%s could never connect, because bgp.listen is off; remove one of the two", n.Address)
	case n.LocalAddress.IsValid() && n.LocalAddress.Is4() != n.Address.Is4():
		entry.At("local_address").Failf("%s cannot connect to %s; use an address of the neighbor's family", n.LocalAddress, n.Address)
	case n.ExchangeLocators && !n.Feed:
		entry.At("exchange_locators").Failf("applies to feeds only; remove it, or give %s the role feed", n.Address)
	case entry.Has("import") && !n.Feed:
		entry.At("import").Failf("applies to feeds only; remove it, or give %s the role feed", n.Address)
	case len(n.Export) > 0 && !n.Feed:
		entry.At("export").Failf("applies to feeds only; remove it, or give %s the role feed", n.Address)
	case len(n.Customers)+len(n.LargeCustomers) > 0 && (!n.Feed || !n.Core) && !n.Beside:
		entry.At("customers").Failf("applies to a border that is both feed and core; remove it, or give %s the role [feed, core]", n.Address)
	case l.needsNextHop(n):
		entry.Failf("eBGP feed %s has no next_hop, and a route server forwards nothing; set it to the edge address of the box that faces this feed", n.Address)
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
func (l loader) readNextHops(v Value, n *Neighbor) {
	for _, item := range v.Words() {
		a, field := l.unicast(item), &n.NextHop
		if a.Is6() {
			field = &n.NextHop6
		}
		if field.IsValid() {
			item.Failf("%s and %s are of one address family; keep one of the two", *field, a)
		}
		*field = a
	}
}

func (l loader) readFamilies(v Value) (families wire.Families) {
	for _, item := range v.Words() {
		if item.Choice("ipv4", "ipv6") == "ipv4" {
			families |= wire.IPv4.Only()
			continue
		}
		families |= wire.IPv6.Only()
		if !l.IPv6() {
			item.Failf("IPv6 is off; set locator_prefix6, as in \"locator_prefix6: fd0b::/64\"")
		}
	}
	return families
}

func (l loader) readRoles(v Value, n *Neighbor) {
	for _, item := range v.Words() {
		role := item.Choice("feed", "core", "box", "relay")
		if role != "feed" && l.RouteServer == nil {
			item.Failf("%s needs a route_server section; a box names its route servers with the role feed", Quote(item.text))
		}
		n.Feed = n.Feed || role == "feed"
		n.Core = n.Core || role == "core"
		n.Box = n.Box || role == "box"
		n.Relay = n.Relay || role == "relay"
	}
	if n.Relay && (n.Feed || n.Core || n.Box) {
		v.Failf("\"relay\" goes with no other role; give the relay and any router beside it an address and an entry each")
	}
	if n.Box && (n.Feed || n.Core) {
		v.Failf("\"box\" goes with no other role; give the box and the router beside it an address and an entry each")
	}
}

func (l loader) unicast(v Value) netip.Addr {
	a := Parsed(v, ParseAddress)
	switch {
	case a.IsUnspecified() || a.IsMulticast() || a == netip.AddrFrom4([4]byte{255, 255, 255, 255}):
		v.Failf("%s is no host's address; use a unicast one", a)
	case a.Is6() && a.IsLinkLocalUnicast():
		v.Failf("%s is link-local; use a global or unique local address", a)
	case l.RangeOf(a).Contains(a):
		v.Failf("%s is inside the locator range %s; choose a range that this network does not use", a, l.RangeOf(a))
	}
	return a
}

func (v Value) ttl() uint8 {
	if on, ok := parseBool(v.Word()); ok {
		if on {
			return math.MaxUint8
		}
		return 0
	}
	return uint8(v.Number(0, math.MaxUint8))
}

func (v Value) checkPassword(password string) string {
	if password == "" || len(password) > maxPassword || strings.Contains(password, "\n") {
		v.Failf("a password is one line of 1 to %d bytes; correct it or remove the key", maxPassword)
	}
	return password
}

func (l loader) readPasswordFile(v Value) string {
	path := l.path(v)
	if v.Failed() {
		return ""
	}
	data, err := readFile(path)
	if err != nil {
		v.Failf("cannot read %s: %w; make it a file that the daemon's user may read", path, err)
		return ""
	}
	text, err := decodeText(data)
	if err != nil || strings.Contains(text, "\ufffd") {
		v.Failf("%s is not UTF-8 text; save it as that", path)
	}
	return v.checkPassword(strings.TrimRight(text, "\n"))
}

// NeighborAddresses returns the address of each BGP neighbor.
func (c *Config) NeighborAddresses() (addresses []netip.Addr) {
	for _, n := range c.BGP.Neighbors {
		addresses = append(addresses, n.Address)
	}
	return addresses
}

func readCommunities(v Value) (standard []uint32, large [][3]uint32) {
	for _, item := range v.Items() {
		item = item.Joined()
		// Routers list communities with spaces between them.
		for s := range strings.FieldsSeq(strings.ReplaceAll(item.Word(), ",", " ")) {
			two, three := splitNumbers(s, 16), splitNumbers(s, 32)
			c, named := wire.CommunityByName(s)
			switch {
			case named:
				standard = append(standard, c)
			case len(two) == 2:
				standard = append(standard, two[0]<<16|two[1])
			case len(three) == 3:
				large = append(large, [3]uint32(three))
			default:
				item.Failf("%s is not a community; write 65000:100 (each part up to 65535), 65000:1:100 or a name such as no-export", Quote(s))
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

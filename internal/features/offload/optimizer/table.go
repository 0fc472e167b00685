// Package optimizer chooses the routes that let a router with a small table
// forward the most bytes, each to the exit that the full table would choose.
// Whatever those routes do not lead to an exit goes to a box. The package does
// no I/O and reads no clock.
package optimizer

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
)

// Hop says where a prefix leads. Values from FirstExit up stand for the exits on
// the router's own links; the caller numbers them.
type Hop uint32

// Filtered, Native and Reserved hold for every address of their prefix, whatever
// longer prefixes say. Each is stricter than the one before.
const (
	// Box is for what the router cannot forward itself: unrouted space, discards
	// and the exits of other routers.
	Box Hop = iota
	// Filtered addresses must reach the box, which may drop their packets.
	Filtered
	// Native prefixes stay as the router has them: no route lies at or inside one.
	Native
	// Reserved prefixes are like native ones, and no route may cover them either.
	Reserved
	FirstExit
)

// IsExit reports whether the router forwards to h without the box.
func (h Hop) IsExit() bool { return h >= FirstExit }

// under returns what h means inside a prefix that leads to outer.
func (h Hop) under(outer Hop) Hop {
	if outer == Box || outer.IsExit() || h > outer && !h.IsExit() {
		return h
	}
	return outer
}

// Route is an offload route. Its hop is Box or an exit.
type Route struct {
	Prefix netip.Prefix
	Hop    Hop
}

// Flow is the traffic toward one address.
type Flow struct {
	To    netip.Addr
	Bytes float64
}

// Martians are the prefixes that routers refuse routes for, or never forward to.
// A refused hole would leave its aggregate wrong, so every Table reserves them.
var Martians = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"), netip.MustParsePrefix("127.0.0.0/8"),
	netip.MustParsePrefix("169.254.0.0/16"), netip.MustParsePrefix("224.0.0.0/3"),
	netip.MustParsePrefix("::/8"), netip.MustParsePrefix("fe80::/10"), netip.MustParsePrefix("ff00::/8"),
}

// Table is one address family's full table, as one router should follow it. It
// holds no pointers, so a copy of a million prefixes costs the collector nothing.
type Table struct {
	ipv4    bool
	entries []entry
}

// NewTable returns a table of the family of the locator range, which it reserves.
// It has room for so many prefixes.
func NewTable(locators netip.Prefix, room int) *Table {
	t := &Table{ipv4: locators.Addr().Is4(), entries: make([]entry, 0, room+len(Martians)+1)}
	t.Add(locators, Reserved)
	for _, p := range Martians {
		t.Add(p, Reserved)
	}
	return t
}

// Add adds a prefix, unless it is of the other family. A prefix may be added
// once with Box or an exit, and any number of times with the other hops.
func (t *Table) Add(p netip.Prefix, h Hop) {
	if p.Addr().Is4() == t.ipv4 {
		t.entries = append(t.entries, newEntry(p, h))
	}
}

// key is an address. An IPv4 address fills the top of it.
type key struct{ high, low uint64 }

func keyOf(a netip.Addr) key {
	b := a.As16()
	k := key{binary.BigEndian.Uint64(b[:]), binary.BigEndian.Uint64(b[8:])}
	if a.Is4() {
		return key{high: k.low << 32}
	}
	return k
}

func (k key) compare(other key) int {
	if k.high != other.high {
		return cmp.Compare(k.high, other.high)
	}
	return cmp.Compare(k.low, other.low)
}

// has reports whether a bit is set, counting from the top.
func (k key) has(bit int) bool { return k.with(bit) == k }

func (k key) with(bit int) key {
	if bit < 64 {
		k.high |= 1 << (63 - bit)
	} else {
		k.low |= 1 << (127 - bit)
	}
	return k
}

func (k key) prefix(bits int, ipv4 bool) netip.Prefix {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:], k.high)
	binary.BigEndian.PutUint64(b[8:], k.low)
	if ipv4 {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte(b[:])), bits)
	}
	return netip.PrefixFrom(netip.AddrFrom16(b), bits)
}

type entry struct {
	key
	hop  Hop
	bits uint8
}

func newEntry(p netip.Prefix, h Hop) entry {
	return entry{keyOf(p.Masked().Addr()), h, uint8(p.Bits())}
}

// sortEntries puts them in address order, a prefix before those inside it.
func sortEntries(entries []entry) {
	slices.SortFunc(entries, func(a, b entry) int { return cmp.Or(a.compare(b.key), cmp.Compare(a.bits, b.bits)) })
}

// CompareRoutes orders routes by address, a prefix before those inside it.
func CompareRoutes(a, b Route) int { return a.Prefix.Compare(b.Prefix) }

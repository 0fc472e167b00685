package policy

import (
	"net/netip"
	"strings"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// A route server uses marks, large communities of the form ASN:kind:value, to tell its
// boxes what ordinary attributes cannot. Marks are stripped from every route that does
// not come over a session with a control channel, so no feed can forge one. An IPv6
// address takes four marks in a row.
const (
	// markNative is on a customer's route, which stays plain despite its AS path.
	markNative = 0x41534e01 + iota
	// markStandsFor is on an origin locator; its value is an exit that uses it
	// as its exit locator.
	markStandsFor

	// The remaining kinds need version 2 of the control channel, because a route server
	// of version 1 would pass them on from a feed.

	markDiscard
	// markExit is on an Internet route that has an empty AS path.
	markExit
	// markTie has the same value on the paths of a prefix that are tied.
	markTie
	// markMember and markPath list a set locator's fib.Set.
	markMember
	markPath
)

func (s *Self) mark(kind, value uint32) string { return wire.Words(s.ASN, kind, value) }

func (s *Self) marks(kind uint32, addresses []netip.Addr) string {
	var b strings.Builder
	for _, a := range addresses {
		for rest := string(a.AsSlice()); rest != ""; rest = rest[4:] {
			b.WriteString(s.mark(kind, wire.Word(rest)))
		}
	}
	return b.String()
}

func markKind(community string) uint32 { return wire.Word(community[4:]) }

// keepLarge filters large communities. last is the newest kind of mark to keep,
// or 0 for none; plain says whether to keep those that are not marks.
func keepLarge(large string, last uint32, plain bool) string {
	if large == "" {
		return ""
	}
	var kept strings.Builder
	for s := large; s != ""; s = s[wire.LargeSize:] {
		kind := markKind(s)
		isMark := kind >= markNative && kind <= markPath
		if isMark && kind <= last || !isMark && plain {
			kept.WriteString(s[:wire.LargeSize])
		}
	}
	return kept.String()
}

// lastMark returns the newest kind of mark that a session carries.
func (p *Peer) lastMark() uint32 {
	switch {
	case p.Marked():
		return markPath
	case p.Linked():
		return markStandsFor
	}
	return 0
}

// markedClass returns the class that a route server's marks give a route.
func markedClass(a *wire.Attrs) (class rib.Class) {
	if a.Path == "" {
		class = rib.Own
	}
	for s := a.Large; s != ""; s = s[wire.LargeSize:] {
		switch markKind(s) {
		case markNative:
			class |= rib.Own
		case markExit:
			class &^= rib.Own
		case markDiscard:
			class = rib.Discarded
		case markTie:
			class |= rib.Tied(s[wire.LargeSize-1])
		}
	}
	return class
}

// fateMarks returns the marks that markedClass reads.
func (s *Self) fateMarks(p *rib.Path, path wire.ASPath) (marks string) {
	switch {
	case p.From.Audience != 0:
	case p.Fate == rib.Discard:
		marks = s.mark(markDiscard, 0)
	case p.Fate == rib.Native && path != "":
		marks = s.mark(markNative, 0)
	case p.Fate == rib.Exit && path == "":
		marks = s.mark(markExit, 0)
	}
	if p.Tie != 0 {
		marks += s.mark(markTie, uint32(p.Tie))
	}
	return marks
}

func markedAddresses(large string, kind uint32, f wire.Family) (addresses []netip.Addr) {
	var b []byte
	for s := large; s != ""; s = s[wire.LargeSize:] {
		if markKind(s) != kind {
			continue
		}
		b = append(b, s[8:wire.LargeSize]...)
		if len(b) == f.Size() {
			a, _ := netip.AddrFromSlice(b)
			addresses, b = append(addresses, a), b[:0]
		}
	}
	return addresses
}

// Locator returns the route of a locator's entry. borders are the ASes of the
// neighbors that exchange locators and announce this one.
func Locator(t *rib.Table, at uint32) (r fib.LocatorRoute, borders []uint32) {
	r.Locator = t.Index().Prefix(at).Addr()
	for i, p := range t.Ranked(at) {
		if p.From.Border != 0 {
			borders = append(borders, p.From.Border)
		}
		if i > 0 {
			continue
		}
		large := t.Attrs(p.Attrs).Large
		r.Exit, r.StandsFor = p.NextHop(), markedAddresses(large, markStandsFor, t.Family())
		members := markedAddresses(large, markMember, t.Family())
		if len(members) > 0 {
			r.Set = &fib.Set{Members: members, Paths: markedAddresses(large, markPath, t.Family())}
		}
	}
	return r, borders
}

// LocatorMarks returns the large communities that Locator reads.
func (s *Self) LocatorMarks(r fib.LocatorRoute) string {
	if r.Set != nil {
		return s.marks(markMember, r.Set.Members) + s.marks(markPath, r.Set.Paths)
	}
	return s.marks(markStandsFor, r.StandsFor)
}

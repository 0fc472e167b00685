// Package roa is a table of route origin authorizations, which validates the origins
// of routes (RFC 6811). `plan` reads one from a validator's export, and the rpki
// feature keeps one up to date.
package roa

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"sort"
)

// State is what the ROAs say of a route.
type State uint8

// The states of RFC 6811, section 2.
const (
	NotFound State = iota
	Valid
	Invalid
)

// String returns the word that JSON has.
func (s State) String() string { return [...]string{"not_found", "valid", "invalid"}[s] }

// MaxROAs is over ten times the world's, and bounds what a faulty cache costs.
const MaxROAs = 10_000_000

// ErrTooMany refuses more than that.
var ErrTooMany = fmt.Errorf("more than %d ROAs", MaxROAs)

// ROA allows one AS to originate a prefix, and its more specifics up to a maximum
// length.
type ROA struct {
	// An IPv4 address fills the top half of high.
	high, low       uint64
	asn             uint32
	family          uint8 // 0 or 1
	bits, maxLength uint8
}

// New checks a ROA's values.
func New(prefix netip.Prefix, maxLength int, asn uint32) (ROA, error) {
	if !prefix.IsValid() || maxLength < prefix.Bits() || maxLength > prefix.Addr().BitLen() {
		return ROA{}, fmt.Errorf("%s cannot have a maximum length of %d", prefix, maxLength)
	}
	r := place(prefix.Masked())
	r.asn, r.maxLength = asn, uint8(maxLength)
	return r, nil
}

func place(p netip.Prefix) ROA {
	b := p.Addr().As16()
	if p.Addr().Is4() {
		return ROA{high: uint64(binary.BigEndian.Uint32(b[12:])) << 32, bits: uint8(p.Bits())}
	}
	return ROA{high: binary.BigEndian.Uint64(b[:]), low: binary.BigEndian.Uint64(b[8:]), family: 1, bits: uint8(p.Bits())}
}

// comparePlaces puts a prefix before those inside it.
func comparePlaces(a, b *ROA) int {
	switch {
	case a.family != b.family:
		return int(a.family) - int(b.family)
	case a.high != b.high:
		return cmp.Compare(a.high, b.high)
	case a.low != b.low:
		return cmp.Compare(a.low, b.low)
	}
	return int(a.bits) - int(b.bits)
}

// Compare is the order of ROAs in a Table.
func Compare(a, b ROA) int {
	c := comparePlaces(&a, &b)
	if c != 0 {
		return c
	}
	return cmp.Or(cmp.Compare(a.asn, b.asn), cmp.Compare(a.maxLength, b.maxLength))
}

func (r *ROA) covers(p *ROA) bool {
	switch {
	case r.family != p.family || r.bits > p.bits:
		return false
	case r.bits <= 64:
		return (r.high^p.high)>>(64-r.bits) == 0
	}
	return r.high == p.high && (r.low^p.low)>>(128-r.bits) == 0
}

const bucketBits = 16

func (r *ROA) bucket() int { return int(r.family)<<bucketBits | int(r.high>>(64-bucketBits)) }

// Table is a set of ROAs, at 28 bytes each. It never changes, so any goroutine
// may read it. A nil Table is an empty one.
type Table struct {
	roas []ROA // sorted
	// outer links each ROA to the last one before it that covers it, or is -1.
	outer []int32
	// starts has the first ROA of each bucket, which spares a search most of
	// its cache misses.
	starts []int32
}

// NewTable takes over roas, which may be in any order and have repeats.
func NewTable(roas []ROA) *Table {
	t := &Table{starts: make([]int32, 2<<bucketBits+1)}
	// Sorting bucket by bucket is several times quicker than all at once.
	for i := range roas {
		t.starts[roas[i].bucket()]++
	}
	for b := 1; b < len(t.starts); b++ {
		t.starts[b] += t.starts[b-1]
	}
	sorted := make([]ROA, len(roas))
	for i := range roas {
		at := &t.starts[roas[i].bucket()]
		*at--
		sorted[*at] = roas[i]
	}
	t.roas = sorted[:0]
	for b := range len(t.starts) - 1 {
		bucket := sorted[t.starts[b]:t.starts[b+1]]
		slices.SortFunc(bucket, Compare)
		t.starts[b] = int32(len(t.roas))
		t.roas = append(t.roas, slices.Compact(bucket)...)
	}
	t.starts[len(t.starts)-1] = int32(len(t.roas))
	t.outer = make([]int32, len(t.roas))
	for i := range t.roas {
		t.outer[i] = t.covering(int32(i)-1, &t.roas[i])
	}
	return t
}

// covering returns the index of the last ROA up to at that covers p, or -1. A ROA that
// covers p also covers every ROA sorted between the two, so following outer finds it.
func (t *Table) covering(at int32, p *ROA) int32 {
	for at >= 0 && !t.roas[at].covers(p) {
		at = t.outer[at]
	}
	return at
}

// All returns the ROAs in order. The caller must not change them.
func (t *Table) All() []ROA {
	if t == nil {
		return nil
	}
	return t.roas
}

// Len returns the number of ROAs.
func (t *Table) Len() int { return len(t.All()) }

// Validate returns a route's validation state. origin is 0 if the path ends in an
// AS_SET. No ROA matches that, not even one for AS 0 (RFC 6483, section 4).
func (t *Table) Validate(prefix netip.Prefix, origin uint32) State {
	if t.Len() == 0 {
		return NotFound
	}
	p := place(prefix)
	first := t.starts[p.bucket()]
	bucket := t.roas[first:t.starts[p.bucket()+1]]
	after := sort.Search(len(bucket), func(i int) bool { return comparePlaces(&bucket[i], &p) > 0 })
	state := NotFound
	for at := t.covering(first+int32(after)-1, &p); at >= 0; at = t.outer[at] {
		r := &t.roas[at]
		if r.asn == origin && origin != 0 && p.bits <= r.maxLength {
			return Valid
		}
		state = Invalid
	}
	return state
}

// Rejects reports whether a route is invalid.
func (t *Table) Rejects(prefix netip.Prefix, origin uint32) bool {
	return t.Validate(prefix, origin) == Invalid
}

// Package acl defines what a list of filter rules does to a packet. It compiles
// the rules into a form that both it and the BPF program run, and keeps their
// counters and rate limits. docs/internals/filters.md explains that form.
package acl

import (
	"math"
	"net/netip"
)

// MaxRules is the most rules that an operator and FlowSpec may give a box together.
const MaxRules = 10_000

// Action is what a rule does to the packets that it matches.
type Action uint32

// The actions.
const (
	Accept Action = iota
	Drop
	Limit
)

func (a Action) String() string { return [...]string{"accept", "drop", "limit"}[a] }

// Rule matches the packets for which all its clauses hold.
type Rule struct {
	// ID names the rule's counters and rate limit, which last as long as each new
	// list has a rule with that ID. Rules without one are not counted.
	ID      string
	Clauses []Clause
	// Ports, unless empty, are patterns for the ports that the packet must come by.
	Ports  []string
	Action Action
	// Rate is a Limit's, in bits a second or, with PerPacket, in packets.
	Rate      float64
	PerPacket bool
}

// Clause holds if any of its terms does.
type Clause []Term

// Term holds if all its tests do.
type Term []Test

// Test holds if a field, under a mask, is from Low to High.
type Test struct {
	Field           Field
	Mask, Low, High uint64
}

// Between returns the term for a range of a field's values.
func Between(f Field, low, high uint64) Term { return Term{{f, math.MaxUint64, low, high}} }

// OneOf returns the clause for some values of a field.
func OneOf(f Field, values ...uint64) (c Clause) {
	for _, v := range values {
		c = append(c, Between(f, v, v))
	}
	return c
}

// Bits returns the clause for a condition on the bits of a field that are in a
// mask of at most 16 bits. A packet that lacks the field never meets it.
func Bits(f Field, mask uint64, holds func(bits uint64) bool) (c Clause) {
	inRun := false
	// This counts up through the values that have no bit outside the mask.
	for bits := uint64(0); ; bits = (bits - mask) & mask {
		met := holds(bits)
		if met && inRun {
			c[len(c)-1][0].High = bits
		} else if met {
			c = append(c, Term{{f, mask | Absent, bits, bits}})
		}
		inRun = met
		if bits == mask {
			return c
		}
	}
}

// Address returns the term for a prefix, without its first skipped bits. high is
// ToHigh or FromHigh.
func Address(high Field, p netip.Prefix, skipped int) (t Term) {
	version, unused := uint64(6), 128-p.Addr().BitLen()
	if p.Addr().Is4() {
		version = 4
	}
	firstBits := func(n int) uint64 { return ^(uint64(math.MaxUint64) >> max(n, 0)) }
	upper, lower := halves(p.Addr())
	for i, value := range []uint64{upper, lower} {
		mask := firstBits(unused+p.Bits()-64*i) &^ firstBits(unused+skipped-64*i)
		if mask != 0 {
			t = append(t, Test{high + Field(i), mask, value & mask, value & mask})
		}
	}
	return append(t, Between(Version, version, version)...)
}

// Addresses returns the clause for some prefixes.
func Addresses(high Field, prefixes ...netip.Prefix) (c Clause) {
	for _, p := range prefixes {
		c = append(c, Address(high, p, 0))
	}
	return c
}

package flowspec

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/box/acl"
)

// TCPFlags and FragmentBits name the bits of those fields, the lowest first.
var (
	TCPFlags     = []string{"fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr"}
	FragmentBits = []string{"dont", "later", "first", "last"}
)

// Protocols has the names of IP protocols.
var Protocols = map[uint64]string{
	1: "icmp", 2: "igmp", 4: "ipip", 6: "tcp", 17: "udp", 47: "gre", 50: "esp", 58: "icmpv6", 89: "ospf", 112: "vrrp", 132: "sctp",
}

// Range is the numbers from Low to High.
type Range struct{ Low, High uint64 }

// Numbers returns the text and the clause for some fields of which one must be in
// one of the ranges.
func Numbers(name string, ranges []Range, fields ...acl.Field) (string, acl.Clause) {
	var texts []string
	var c acl.Clause
	for _, r := range ranges {
		text := fmt.Sprint(r.Low)
		if r.High != r.Low {
			text += fmt.Sprint("-", r.High)
		} else if fields[0] == acl.Protocol {
			text = cmp.Or(Protocols[r.Low], text)
		}
		texts = append(texts, text)
		for _, f := range fields {
			c = append(c, acl.Between(f, r.Low, r.High))
		}
	}
	return name + " " + cmp.Or(strings.Join(texts, ","), "none"), c
}

// The bits of an operator (RFC 8955, section 4.2.1).
const (
	endOfList = 0x80
	and       = 0x40

	lessThan, greaterThan, equal = 4, 2, 1
	not, allBits                 = 2, 1
)

type comparison struct {
	operator byte
	value    uint64
}

type comparisons []comparison

// hold joins the results of the comparisons. AND binds tighter than OR.
func (list comparisons) hold(test func(comparison) bool) bool {
	group := false
	for i, c := range list {
		switch {
		case i > 0 && c.operator&and != 0:
			group = group && test(c)
		case group:
			return true
		default:
			group = test(c)
		}
	}
	return group
}

// ranges returns the numbers up to highest for which numeric comparisons hold.
func (list comparisons) ranges(highest uint64) (found []Range) {
	// The result can change only at a value, and just after one.
	starts := []uint64{0, highest + 1}
	for _, c := range list {
		if c.value <= highest {
			starts = append(starts, c.value, c.value+1)
		}
	}
	slices.Sort(starts)
	starts = slices.Compact(starts)
	for i, n := range starts[:len(starts)-1] {
		holds := list.hold(func(c comparison) bool {
			return c.operator&[...]byte{lessThan, equal, greaterThan}[cmp.Compare(n, c.value)+1] != 0
		})
		if holds && len(found) > 0 && found[len(found)-1].High+1 == n {
			found[len(found)-1].High = starts[i+1] - 1
		} else if holds {
			found = append(found, Range{n, starts[i+1] - 1})
		}
	}
	return found
}

// bitmask returns the text and the clause for comparisons of bits. Those outside
// defined are ignored.
func (list comparisons) bitmask(name string, f acl.Field, defined uint64, names []string) (string, acl.Clause) {
	var used uint64
	text := name + " "
	for i, c := range list {
		used |= c.value & defined
		if i > 0 {
			text += map[bool]string{true: "&", false: ","}[c.operator&and != 0]
		}
		text += describeBits(c.operator, c.value&defined, names)
	}
	return text, acl.Bits(f, used, func(bits uint64) bool {
		return list.hold(func(c comparison) bool {
			matches := bits&c.value != 0
			if c.operator&allBits != 0 {
				matches = bits&c.value == c.value&defined
			}
			return matches != (c.operator&not != 0)
		})
	})
}

func describeBits(operator byte, value uint64, names []string) string {
	var set []string
	for i, name := range names {
		if value>>i&1 != 0 {
			set = append(set, name)
		}
	}
	unnamed := value >> len(names) << len(names)
	if unnamed != 0 || value == 0 {
		set = append(set, fmt.Sprintf("%#x", unnamed))
	}
	text := strings.Join(set, map[bool]string{true: "&", false: ","}[operator&allBits != 0])
	if len(set) > 1 {
		text = "(" + text + ")"
	}
	if operator&not != 0 {
		return "!" + text
	}
	return text
}

package filter

import (
	"bytes"
	"cmp"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/box/acl/acltest"
)

// This file has a slow model of RFC 8955 and RFC 8956. It works on the fields
// that a packet was made from, and shares no code with the parser or the matcher.

type modelComponent struct {
	kind   byte
	prefix netip.Prefix
	offset int
	// operators has each operator without its length and end bits, and its value.
	operators [][2]int
}

func bitOf(a netip.Addr, i int) byte { return a.AsSlice()[i/8] >> (7 - i%8) & 1 }

func (c modelComponent) encode() (b []byte) {
	if c.kind <= 2 {
		pattern := make([]byte, (c.prefix.Bits()-c.offset+7)/8)
		for i := c.offset; i < c.prefix.Bits(); i++ {
			pattern[(i-c.offset)/8] |= bitOf(c.prefix.Addr(), i) << (7 - (i-c.offset)%8)
		}
		return slices.Concat([]byte{byte(c.prefix.Bits()), byte(c.offset)}[:1+c.prefix.Addr().BitLen()/128], pattern)
	}
	for i, o := range c.operators {
		operator := byte(o[0])
		if i == len(c.operators)-1 {
			operator |= 0x80
		}
		if o[1] > 0xff {
			b = append(b, operator|0x10, byte(o[1]>>8), byte(o[1]))
		} else {
			b = append(b, operator, byte(o[1]))
		}
	}
	return b
}

func (c modelComponent) accepts(value int) bool {
	var groups []bool
	for i, o := range c.operators {
		holds := o[0]&4 != 0 && value < o[1] || o[0]&2 != 0 && value > o[1] || o[0]&1 != 0 && value == o[1]
		if c.kind == 9 || c.kind == 12 {
			holds = (o[0]&1 != 0 && value&o[1] == o[1] || o[0]&1 == 0 && value&o[1] != 0) != (o[0]&2 != 0)
		}
		if i > 0 && o[0]&0x40 != 0 {
			groups[len(groups)-1] = groups[len(groups)-1] && holds
		} else {
			groups = append(groups, holds)
		}
	}
	return slices.Contains(groups, true)
}

func (c modelComponent) matches(p acltest.Sample) bool {
	hasPorts := p.Offset == 0 && (p.Protocol == 6 || p.Protocol == 17)
	isICMP := p.Offset == 0 && (p.To.Is4() && p.Protocol == 1 || p.To.Is6() && p.Protocol == 58)
	bit := map[bool]int{true: 1}
	if c.kind <= 2 {
		for i := c.offset; i < c.prefix.Bits(); i++ {
			if bitOf([]netip.Addr{p.To, p.From}[c.kind-1], i) != bitOf(c.prefix.Addr(), i) {
				return false
			}
		}
		return true
	}
	return [...]bool{
		3:  c.accepts(int(p.Protocol)),
		4:  hasPorts && (c.accepts(int(p.FromPort)) || c.accepts(int(p.ToPort))),
		5:  hasPorts && c.accepts(int(p.ToPort)),
		6:  hasPorts && c.accepts(int(p.FromPort)),
		7:  isICMP && c.accepts(int(p.Type)),
		8:  isICMP && c.accepts(int(p.Code)),
		9:  hasPorts && p.Protocol == 6 && c.accepts(int(p.Flags)),
		10: c.accepts(len(p.Bytes())),
		11: c.accepts(int(p.DSCP)),
		12: c.accepts(bit[p.DontFragment] | bit[p.Offset != 0]<<1 | bit[p.Offset == 0 && p.More]<<2 | bit[p.Offset != 0 && !p.More]<<3),
		13: c.accepts(int(p.Label)),
	}[c.kind]
}

// precedence is the comparison of RFC 8955, section 5.1, and RFC 8956, section 4.
func precedence(a, b []modelComponent) int {
	for i := range min(len(a), len(b)) {
		x, y := a[i], b[i]
		order := cmp.Or(cmp.Compare(x.kind, y.kind), cmp.Compare(x.offset, y.offset))
		switch {
		case order != 0:
		case x.kind <= 2 && x.prefix.Overlaps(y.prefix):
			order = cmp.Compare(y.prefix.Bits(), x.prefix.Bits())
		case x.kind <= 2:
			order = x.prefix.Addr().Compare(y.prefix.Addr())
		default:
			common := min(len(x.encode()), len(y.encode()))
			order = cmp.Or(bytes.Compare(x.encode()[:common], y.encode()[:common]), cmp.Compare(len(y.encode()), len(x.encode())))
		}
		if order != 0 {
			return order
		}
	}
	return cmp.Compare(len(b), len(a))
}

func drawRoute(r *rand.Rand, ipv6 bool) (components []modelComponent) {
	values := [...][]int{3: {1, 6, 17, 58}, 4: {0, 53, 123, 65535}, 5: {53, 54, 443}, 6: {53, 123}, 7: {0, 8, 128}, 8: {0, 4}, 9: {2, 16, 18, 6},
		10: {44, 64, 120, 440}, 11: {0, 46}, 12: {2, 4, 8, 6, 10, 1, 3}, 13: {0, 53}}
	if ipv6 {
		values[12] = values[12][:5]
	}
	for kind := byte(1); kind <= 12 || kind == 13 && ipv6; kind++ {
		if r.IntN(6) != 0 && (kind > 1 || r.IntN(3) == 0) {
			continue
		}
		c := modelComponent{kind: kind}
		if kind <= 2 {
			c.prefix = acltest.Prefix(r, kind == 1, ipv6)
			if c.prefix.Bits() > 120 && r.IntN(3) == 0 {
				c.offset = 117
			}
		}
		for i := r.IntN(3); kind > 2 && i >= 0; i-- {
			operator := r.IntN(8)
			if kind == 9 || kind == 12 {
				operator &= 3
			}
			c.operators = append(c.operators, [2]int{operator | 0x40*r.IntN(2), values[kind][r.IntN(len(values[kind]))]})
		}
		components = append(components, c)
	}
	return components
}

func TestFlowSpecMatchesAsTheRFCsSay(t *testing.T) {
	r, matched := rand.New(rand.NewPCG(8955, 8956)), 0
	for round := range 300 {
		var rules []*rule
		model, ids := map[bool][][]modelComponent{}, map[*modelComponent]string{}
		for range 1 + r.IntN(40) {
			one := route{Source: netip.MustParseAddr("10.0.0.8"), IPv6: r.IntN(2) == 0}
			components := drawRoute(r, one.IPv6)
			for _, c := range components {
				one.NLRI = append(append(one.NLRI, c.kind), c.encode()...)
			}
			if components != nil {
				rules, model[one.IPv6], ids[&components[0]] = append(rules, one.parse()), append(model[one.IPv6], components), one.id()
			}
		}
		var list []acl.Rule
		for _, parsed := range inOrder(rules) {
			if parsed.state != active {
				t.Fatalf("%x: %s", parsed.route.NLRI, parsed.reason)
			}
			list = append(list, parsed.Rule)
		}
		f := acl.NewFilter(nil)
		if err := f.Replace(list, nil); err != nil {
			t.Fatal(err)
		}
		slices.SortFunc(model[false], precedence)
		slices.SortFunc(model[true], precedence)
		want := map[string]uint64{}
		for range 60 {
			p := acltest.Packet(r, r.IntN(2) == 0)
			if p.Payload < 16 || p.Offset == 1 {
				continue // The RFCs do not say what becomes of a header that is cut short.
			}
			for _, components := range model[p.To.Is6()] {
				if !slices.ContainsFunc(components, func(c modelComponent) bool { return !c.matches(p) }) {
					want[ids[&components[0]]]++
					matched++
					break
				}
			}
			f.Judge(acl.Arrival{Start: p.Bytes()})
			for id, got := range f.Counts() {
				if got.Packets != want[id] {
					t.Fatalf("round %d: after %+v, the rule %s has matched %d packets, and in the model %d", round, p, id, got.Packets, want[id])
				}
			}
		}
	}
	if matched < 3000 {
		t.Errorf("only %d packets matched a rule", matched)
	}
}

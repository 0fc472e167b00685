// Package flowspec reads FlowSpec routes (RFC 8955, RFC 8956) as filter rules.
package flowspec

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/asnfwd/asnfwd/internal/box/acl"
)

// Match is the NLRI of a route.
type Match struct {
	Clauses []acl.Clause
	Text    string
	// To is unset unless the route has a destination prefix that starts at the first bit.
	To netip.Prefix
	// Order sorts the routes of one family by precedence (RFC 8955, section 5.1).
	Order string
}

// The types of component.
const (
	destination = 1 + iota
	source
	protocol
	eitherPort
	toPort
	fromPort
	icmpType
	icmpCode
	tcpFlags
	length
	dscp
	fragment
	flowLabel
)

// numeric describes the components that compare numbers.
var numeric = map[byte]struct {
	name    string
	highest uint64
	fields  []acl.Field
}{
	protocol:   {"protocol", 0xff, []acl.Field{acl.Protocol}},
	eitherPort: {"port", 0xffff, []acl.Field{acl.FromPort, acl.ToPort}},
	toPort:     {"to_port", 0xffff, []acl.Field{acl.ToPort}},
	fromPort:   {"from_port", 0xffff, []acl.Field{acl.FromPort}},
	icmpType:   {"icmp_type", 0xff, []acl.Field{acl.ICMPType}},
	icmpCode:   {"icmp_code", 0xff, []acl.Field{acl.ICMPCode}},
	length:     {"length", 0xffff + 40, []acl.Field{acl.Length}},
	dscp:       {"dscp", 63, []acl.Field{acl.DSCP}},
	flowLabel:  {"flow_label", 0xfffff, []acl.Field{acl.FlowLabel}},
}

var errCutShort = errors.New("it is cut short")

// parser holds what is left of an NLRI, and what has been read.
type parser struct {
	rest  []byte
	ipv6  bool
	match Match
	texts []string
	// order has bytes that compare as the components do. Where one of two
	// components is the start of the other, the longer comes first.
	order []byte
}

// Parse reads an NLRI that lacks its length.
func Parse(nlri []byte, ipv6 bool) (Match, error) {
	if len(nlri) == 0 {
		return Match{}, errors.New("it has no component")
	}
	p := parser{rest: nlri, ipv6: ipv6}
	var previous byte
	for len(p.rest) > 0 {
		kind := p.rest[0]
		p.rest, p.order = p.rest[1:], append(p.order, kind)
		var err error
		switch {
		case kind == 0, kind > flowLabel, kind == flowLabel && !ipv6:
			err = errors.New("its type is unknown")
		case kind <= previous:
			err = errors.New("it is out of order")
		case kind == destination, kind == source:
			err = p.readPrefix(kind)
		default:
			err = p.readComparisons(kind)
		}
		if err != nil {
			return Match{}, fmt.Errorf("its component of type %d is malformed: %w", kind, err)
		}
		previous = kind
	}
	if nlri[0] > source {
		version := map[bool]uint64{false: 4, true: 6}[ipv6]
		p.match.Clauses = append(p.match.Clauses, acl.OneOf(acl.Version, version))
		p.texts = append([]string{fmt.Sprint("ipv", version)}, p.texts...)
	}
	p.match.Text, p.match.Order = strings.Join(p.texts, " "), string(append(p.order, 0xff))
	return p.match, nil
}

func (p *parser) add(text string, c acl.Clause) {
	p.texts, p.match.Clauses = append(p.texts, text), append(p.match.Clauses, c)
}

func (p *parser) take(n int) (taken []byte, ok bool) {
	if n > len(p.rest) {
		return nil, false
	}
	taken, p.rest = p.rest[:n], p.rest[n:]
	return taken, true
}

func (p *parser) readPrefix(kind byte) error {
	address, headSize := make([]byte, 4), 1
	if p.ipv6 {
		address, headSize = make([]byte, 16), 2
	}
	head, ok := p.take(headSize)
	if !ok {
		return errCutShort
	}
	bits, offset := int(head[0]), 0
	if p.ipv6 {
		offset = int(head[1])
	}
	if bits > 8*len(address) || offset != 0 && offset >= bits {
		return errors.New("the prefix length or offset is out of range")
	}
	pattern, ok := p.take((bits - offset + 7) / 8)
	if !ok {
		return errCutShort
	}
	p.order = append(p.order, byte(offset))
	for i := range bits - offset {
		bit := pattern[i/8] >> (7 - i%8) & 1
		address[(offset+i)/8] |= bit << (7 - (offset+i)%8)
		p.order = append(p.order, bit)
	}
	p.order = append(p.order, 2)

	a, _ := netip.AddrFromSlice(address)
	prefix, text, field := netip.PrefixFrom(a, bits), "from ", acl.FromHigh
	if kind == destination {
		text, field = "to ", acl.ToHigh
	}
	text += prefix.String()
	if offset != 0 {
		text += fmt.Sprint(" offset ", offset)
	} else if kind == destination {
		p.match.To = prefix
	}
	p.add(text, acl.Clause{acl.Address(field, prefix, offset)})
	return nil
}

func (p *parser) readComparisons(kind byte) error {
	var list comparisons
	for last := false; !last; {
		operator, ok := p.take(1)
		if !ok {
			return errCutShort
		}
		value, ok := p.take(1 << (operator[0] >> 4 & 3))
		if !ok {
			return errCutShort
		}
		c := comparison{operator: operator[0]}
		p.order = append(p.order, 0, c.operator)
		for _, b := range value {
			c.value, p.order = c.value<<8|uint64(b), append(p.order, 0, b)
		}
		if kind == tcpFlags && len(value) > 2 || kind == fragment && len(value) > 1 {
			return errors.New("a bitmask is too long")
		}
		list, last = append(list, c), c.operator&endOfList != 0
	}
	p.order = append(p.order, 1)

	switch {
	case kind == tcpFlags:
		p.add(list.bitmask("tcp_flags", acl.TCPFlags, 0xfff, TCPFlags))
	case kind == fragment && p.ipv6:
		p.add(list.bitmask("fragment", acl.Fragment, 0xf&^acl.DontFragment, FragmentBits))
	case kind == fragment:
		p.add(list.bitmask("fragment", acl.Fragment, 0xf, FragmentBits))
	default:
		component := numeric[kind]
		p.add(Numbers(component.name, list.ranges(component.highest), component.fields...))
	}
	return nil
}

package lab

import (
	"net/netip"
	"regexp"
	"strings"

	"github.com/asnfwd/asnfwd/internal/testkit/sample"
)

// Family lets one scenario run in IPv4 and in IPv6. The scenario names IPv4
// addresses, and in a dual-stack lab each has a twin:
//
//	10.0.1.2      2001:db8:a00:102::1
//	10.0.1.0/24   2001:db8:a00:100::/56
//	11.0.254.176  fd0b::feb0
//	11.0.0.0/8    fd0b::/64
//
// A prefix's twin holds the twins of its addresses, so the same routes work.
type Family int

// The families.
const (
	IPv4 Family = iota
	IPv6
)

// Families is both, to range over.
var Families = []Family{IPv4, IPv6}

// Range6 is the locator_prefix6 of dual-stack labs.
const Range6 = "fd0b::/64"

// FamilyOf returns the family of an address.
func FamilyOf(a netip.Addr) Family {
	if a.Is6() {
		return IPv6
	}
	return IPv4
}

// String returns "ipv4" or "ipv6".
func (f Family) String() string { return [...]string{"ipv4", "ipv6"}[f] }

// Addr returns an address or its twin. An IPv6 address is its own twin.
func (f Family) Addr(a netip.Addr) netip.Addr {
	if f == IPv4 {
		return a
	}
	return sample.Twin(a)
}

// Prefix returns a prefix or its twin. One with host bits keeps them.
func (f Family) Prefix(p netip.Prefix) netip.Prefix {
	if f == IPv4 || !p.Addr().Is4() {
		return p
	}
	bits := 32 + p.Bits()
	switch {
	case p.Bits() == 0:
		bits = 0
	case p.IsSingleIP():
		bits = 128
	case p.Addr().As4()[0] == 11 && p.Bits() == 8:
		bits = 64
	case p.Addr().As4()[0] == 11:
		bits = 96 + p.Bits()
	}
	twin := netip.PrefixFrom(f.Addr(p.Addr()), bits)
	if p == p.Masked() {
		return twin.Masked()
	}
	return twin
}

var ipv4Word = regexp.MustCompile(`\b\d+\.\d+\.\d+\.\d+(/\d+)?|\bdefault\b`)

// Text returns a command or a configuration with each IPv4 address and prefix,
// and the word default, replaced by its twin.
func (f Family) Text(text string) string {
	if f == IPv4 {
		return text
	}
	return ipv4Word.ReplaceAllStringFunc(text, func(word string) string {
		switch {
		case word == "default":
			return "::/0"
		case strings.Contains(word, "/"):
			return f.Prefix(netip.MustParsePrefix(word)).String()
		}
		return f.Addr(netip.MustParseAddr(word)).String()
	})
}

// Texts is Text for several.
func (f Family) Texts(texts ...string) []string {
	out := make([]string, len(texts))
	for i, text := range texts {
		out[i] = f.Text(text)
	}
	return out
}

// Addrs parses addresses, and returns them or their twins.
func (f Family) Addrs(texts ...string) []netip.Addr { return Addrs(f.Texts(texts...)...) }

// Families returns those that the lab has.
func (l *Lab) Families() []Family {
	if l.ipv6 {
		return Families
	}
	return Families[:1]
}

// withTwins returns the texts, and in a dual-stack lab their twins too.
func (l *Lab) withTwins(texts []string) []string {
	all := texts[:len(texts):len(texts)]
	for _, text := range texts {
		if l.ipv6 && !strings.Contains(text, ":") && ipv4Word.MatchString(text) {
			all = append(all, IPv6.Text(text))
		}
	}
	return all
}

// network narrows "tcp" or "udp" to IPv4 unless the address is IPv6. [::] takes
// both families.
func network(protocol, address string) string {
	if strings.HasPrefix(address, "[") {
		return protocol
	}
	return protocol + "4"
}

// range6 returns the line of configuration that turns IPv6 on, if the lab has it.
func (l *Lab) range6() string {
	if l.ipv6 {
		return "locator_prefix6: " + Range6 + "\n"
	}
	return ""
}

package filter

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/filter/flowspec"
)

// ruleReader reads one entry of box.filters.
type ruleReader struct {
	*rule
	config *config.Config
	// texts has each key's part of the rule's text.
	texts     map[string]string
	from      []netip.Prefix
	protocols []flowspec.Range
}

// textOrder is the order of the keys in a rule's text.
var textOrder = []string{"in", "to", "from", "protocol", "to_port", "from_port", "icmp_type", "icmp_code", "tcp_flags", "length", "dscp", "fragment"}

func readRule(c *config.Config, entry config.Value) *rule {
	r := ruleReader{rule: &rule{source: "config", state: active}, config: c, texts: map[string]string{}}
	entry.Section(config.Keys{
		// box.filters.from: Source prefixes or addresses. Default: any. Reloadable.
		"from": func(v config.Value) { r.from = r.readPrefixes(v, "from", acl.FromHigh) },
		// box.filters.to: Destination prefixes or addresses. Default: any. Reloadable.
		"to": func(v config.Value) { r.to = r.readPrefixes(v, "to", acl.ToHigh) },
		// box.filters.protocol: IP protocols, as numbers or as names such as `tcp`, `udp`, `gre` and `esp`. `icmp` is
		// each family's own ICMP. Default: any. Reloadable.
		"protocol": func(v config.Value) { r.readProtocols(v) },
		// box.filters.from_port: TCP or UDP source ports, as in `[53, 1024-65535]`. Default: any. Reloadable.
		"from_port": func(v config.Value) { r.readNumbers(v, "from_port", acl.FromPort, 0xffff) },
		// box.filters.to_port: TCP or UDP destination ports. Default: any. Reloadable.
		"to_port": func(v config.Value) { r.readNumbers(v, "to_port", acl.ToPort, 0xffff) },
		// box.filters.length: Packet lengths, with the IP header. Default: any. Reloadable.
		"length": func(v config.Value) { r.readNumbers(v, "length", acl.Length, 0xffff) },
		// box.filters.tcp_flags: TCP flags that must all be set, or with `!` be clear, as in `[syn, "!ack"]`. They
		// are `fin`, `syn`, `rst`, `psh`, `ack`, `urg`, `ece` and `cwr`. Default: any. Reloadable.
		"tcp_flags": func(v config.Value) { r.readTCPFlags(v) },
		// box.filters.icmp_type: ICMP or ICMPv6 types, as numbers. Default: any. Reloadable.
		"icmp_type": func(v config.Value) { r.readNumbers(v, "icmp_type", acl.ICMPType, 0xff) },
		// box.filters.icmp_code: ICMP or ICMPv6 codes. Default: any. Reloadable.
		"icmp_code": func(v config.Value) { r.readNumbers(v, "icmp_code", acl.ICMPCode, 0xff) },
		// box.filters.dscp: DSCP values, from 0 to 63. Default: any. Reloadable.
		"dscp": func(v config.Value) { r.readNumbers(v, "dscp", acl.DSCP, 63) },
		// box.filters.fragment: `true` for any fragment, `false` for a whole packet, or some of `first`, `later`,
		// `last` and `dont` (IPv4's DF bit). Default: any. Reloadable.
		"fragment": func(v config.Value) { r.readFragment(v) },
		// box.filters.in: The edge ports that the rule applies to, as names or patterns. Default: all. Reloadable.
		"in": func(v config.Value) {
			for _, word := range words(v) {
				r.Ports = append(r.Ports, edgePort(c, word))
			}
			r.texts["in"] = "in " + strings.Join(r.Ports, ",")
		},
		// box.filters.action: `accept`, `drop` or `limit`. Required. Reloadable.
		"action": func(v config.Value) {
			r.Action = map[string]acl.Action{"drop": acl.Drop, "limit": acl.Limit}[v.Choice("accept", "drop", "limit")]
		},
		// box.filters.rate: What `limit` lets through the whole box: bits a second, as in `10M`, or packets, as in
		// `5000pps`. Reloadable.
		"rate": func(v config.Value) { r.readRate(v) },
	})
	r.check(entry)
	var parts []string
	for _, key := range textOrder {
		if r.texts[key] != "" {
			parts = append(parts, r.texts[key])
		}
	}
	r.text = cmp.Or(strings.Join(parts, " "), "any")
	return r.rule
}

// check refuses a rule that is incomplete, or that no packet could match.
func (r *ruleReader) check(entry config.Value) {
	allows := func(protocols ...uint64) bool {
		return r.protocols == nil || slices.ContainsFunc(r.protocols, func(p flowspec.Range) bool {
			return slices.ContainsFunc(protocols, func(n uint64) bool { return p.Low <= n && n <= p.High })
		})
	}
	shareFamily := slices.ContainsFunc(r.to, func(to netip.Prefix) bool {
		return slices.ContainsFunc(r.from, func(from netip.Prefix) bool { return from.Addr().Is4() == to.Addr().Is4() })
	})
	ports, flags, icmp := entry.Has("from_port") || entry.Has("to_port"), entry.Has("tcp_flags"), entry.Has("icmp_type") || entry.Has("icmp_code")
	switch {
	case !entry.Has("action"):
		entry.Failf("this rule has no action; add \"action: drop\", accept or limit")
	case r.Action == acl.Limit && !entry.Has("rate"):
		entry.Failf("this limit has no rate; add one, as in \"rate: 10M\" or \"rate: 5000pps\"")
	case r.Action != acl.Limit && entry.Has("rate"):
		entry.At("rate").Failf("applies to the action limit only; change the action, or remove the rate")
	case r.to != nil && r.from != nil && !shareFamily:
		entry.Failf("from and to are of different address families, so no packet could match")
	case icmp && (ports || flags):
		entry.Failf("ICMP has no ports or TCP flags, so no packet could match; make two rules")
	case ports && !allows(unix.IPPROTO_TCP, unix.IPPROTO_UDP):
		entry.At("protocol").Failf("ports are matched in tcp and udp only, so no packet could match")
	case flags && !allows(unix.IPPROTO_TCP):
		entry.At("protocol").Failf("only tcp has tcp_flags, so no packet could match")
	case icmp && !allows(unix.IPPROTO_ICMP, unix.IPPROTO_ICMPV6):
		entry.At("protocol").Failf("only icmp has a type and a code, so no packet could match")
	}
}

// words refuses an empty list, which might be meant as any value or as none.
func words(v config.Value) []config.Value {
	all := v.Words()
	if len(all) == 0 {
		v.Failf("no value; give one, in quotes if it starts with a sign, or remove the key")
	}
	return all
}

func (r *ruleReader) add(key, text string, c acl.Clause) {
	r.texts[key], r.Clauses = text, append(r.Clauses, c)
}

func (r *ruleReader) readPrefixes(v config.Value, key string, field acl.Field) (prefixes []netip.Prefix) {
	var texts []string
	for _, word := range words(v) {
		p := config.Parsed(word, parseHostOrPrefix)
		if v.Failed() {
			return nil
		}
		if p.Addr().Is6() && !r.config.IPv6() {
			word.Failf("IPv6 is off, so the box does not see its packets; set locator_prefix6, as in \"locator_prefix6: fd0b::/64\"")
		}
		prefixes, texts = append(prefixes, p), append(texts, p.String())
	}
	r.add(key, key+" "+strings.Join(texts, ","), acl.Addresses(field, prefixes...))
	return prefixes
}

func parseHostOrPrefix(s string) (netip.Prefix, error) {
	if strings.Contains(s, "/") {
		return config.ParsePrefix(s)
	}
	a, err := config.ParseAddress(s)
	return netip.PrefixFrom(a, a.BitLen()), err
}

var rangePattern = regexp.MustCompile(`^(\d+)(?:\s*(?:-|–|\.\.)\s*(\d+))?$`)

func parseRange(s string, highest uint64) (flowspec.Range, error) {
	m := rangePattern.FindStringSubmatch(s)
	if m != nil {
		// A number that is too large is read as the largest.
		low, _ := strconv.ParseUint(m[1], 10, 64)
		high, _ := strconv.ParseUint(cmp.Or(m[2], m[1]), 10, 64)
		if low <= high && high <= highest {
			return flowspec.Range{Low: low, High: high}, nil
		}
	}
	return flowspec.Range{}, fmt.Errorf("%s is not a number from 0 to %d, nor a range of them such as 10-20", config.Quote(s), highest)
}

func (r *ruleReader) readNumbers(v config.Value, key string, field acl.Field, highest uint64) {
	var ranges []flowspec.Range
	for _, word := range words(v) {
		ranges = append(ranges, config.Parsed(word, func(s string) (flowspec.Range, error) { return parseRange(s, highest) }))
	}
	text, c := flowspec.Numbers(key, ranges, field)
	r.add(key, text, c)
}

func (r *ruleReader) readProtocols(v config.Value) {
	var icmpv6 acl.Clause
	for _, word := range words(v) {
		name := strings.ToLower(word.Word())
		p, err := parseRange(name, 0xff)
		for number, known := range flowspec.Protocols {
			if known == name {
				p, err = flowspec.Range{Low: number, High: number}, nil
			}
		}
		if err != nil {
			word.Failf("%s is not known; use a number up to 255, or %s", config.Quote(name), config.OneOf(slices.Sorted(maps.Values(flowspec.Protocols))))
		}
		if name == "icmp" {
			icmpv6 = acl.Clause{slices.Concat(acl.Between(acl.Protocol, unix.IPPROTO_ICMPV6, unix.IPPROTO_ICMPV6), acl.Between(acl.Version, 6, 6))}
		}
		r.protocols = append(r.protocols, p)
	}
	text, c := flowspec.Numbers("protocol", r.protocols, acl.Protocol)
	r.add("protocol", text, append(c, icmpv6...))
}

func (r *ruleReader) readTCPFlags(v config.Value) {
	choices := slices.Clone(flowspec.TCPFlags)
	for _, flag := range flowspec.TCPFlags {
		choices = append(choices, "!"+flag)
	}
	var named uint64 // a bit for each choice
	var texts []string
	for _, word := range words(v) {
		choice := word.Choice(choices...)
		named, texts = named|1<<max(slices.Index(choices, choice), 0), append(texts, choice)
	}
	set, unset := named&0xff, named>>8
	if set&unset != 0 {
		v.Failf("a flag is to be both set and clear, so no packet could match")
	}
	r.add("tcp_flags", "tcp_flags "+strings.Join(texts, "&"), acl.Bits(acl.TCPFlags, set|unset, func(bits uint64) bool { return bits == set }))
}

func (r *ruleReader) readFragment(v config.Value) {
	mask, texts := uint64(acl.FirstFragment|acl.LaterFragment), []string{strconv.FormatBool(v.On())}
	if !v.On() && !v.Off() {
		mask, texts = 0, nil
		for _, word := range words(v) {
			choice := word.Choice(flowspec.FragmentBits...)
			mask, texts = mask|1<<max(slices.Index(flowspec.FragmentBits, choice), 0), append(texts, choice)
		}
	}
	r.add("fragment", "fragment "+strings.Join(texts, ","), acl.Bits(acl.Fragment, mask, func(bits uint64) bool { return (bits != 0) != v.Off() }))
}

var packetRatePattern = regexp.MustCompile(`^(\d{1,12}(?:\.\d+)?) ?([km]?)pps$`)

func (r *ruleReader) readRate(v config.Value) {
	m := packetRatePattern.FindStringSubmatch(strings.ToLower(v.Word()))
	if m != nil {
		number, _ := strconv.ParseFloat(m[1], 64)
		r.Rate, r.PerPacket = number*map[string]float64{"": 1, "k": 1e3, "m": 1e6}[m[2]], true
	} else {
		r.Rate, _ = config.ParseRate(v.Word())
	}
	if r.Rate == 0 {
		v.Failf("%s is not a rate; write bits a second, 1k or more, as in 10M, or packets, as in 5000pps", config.Quote(v.Word()))
	}
}

package kernel

import (
	"fmt"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// LastPriority is the priority of the last routing rule that every box installs.
const LastPriority = priorityEnd

// Rule is a routing rule that the box did not install, and that can match packets in
// transit.
type Rule struct {
	Priority int
	IPv6     bool

	// The selectors. One that is zero matches every packet.
	From                          string
	Source, Destination           netip.Prefix
	Mark, Mask                    uint32
	TOS, Protocol                 uint8
	SourcePorts, DestinationPorts [2]uint16
	// Inverted is `not`. Inexact is set if the rule has further selectors.
	Inverted, Inexact bool

	// Main is set if the rule looks up the main table, and SkipsDefault if it then
	// ignores a default route.
	Main, SkipsDefault bool
	// Routed is for a rule that does not look up the main table. It covers at least the
	// destinations whose route the rule decides, and is never empty.
	Routed []netip.Prefix
}

func (r Rule) String() string {
	if r.IPv6 {
		return fmt.Sprint("the IPv6 routing rule of priority ", r.Priority)
	}
	return fmt.Sprint("the routing rule of priority ", r.Priority)
}

// OtherRules returns the rules ahead of the main table's, in order. It leaves out
// ours, those that only serve VRFs or the machine's own packets, and those whose
// table is empty.
func OtherRules(ipv6 bool) ([]Rule, error) {
	rules, err := otherRules(inet)
	if err != nil || !ipv6 {
		return rules, err
	}
	more, err := otherRules(inet6)
	return append(rules, more...), err
}

// Offsets in struct fib_rule_hdr.
const ruleDestinationBits, ruleSourceBits, ruleTOS, ruleAction, ruleFlags, ruleHeader = 1, 2, 3, 7, 8, 12

func otherRules(f family) (rules []Rule, _ error) {
	request := [ruleHeader]byte{byte(f)}
	err := linux.Dump(unix.RTM_GETRULE, request[:], func(m []byte) {
		r, table, shortest, harmless := parseRule(m)
		switch action := m[ruleAction]; {
		case harmless, table == unix.RT_TABLE_LOCAL, action == unix.FR_ACT_NOP, r.Priority >= priorityMain:
			return
		case action != unix.FR_ACT_TO_TBL:
			r.Routed = []netip.Prefix{f.everything()}
		case table == unix.RT_TABLE_MAIN:
			r.Main, r.SkipsDefault = true, shortest > 0
		default:
			r.Routed = f.routedBy(table, shortest)
		}
		if r.Main || len(r.Routed) > 0 {
			rules = append(rules, r)
		}
	})
	if err != nil {
		return nil, fmt.Errorf("listing routing rules: %w", err)
	}
	return rules, nil
}

// parseRule also returns the rule's table, and the least length of a route that it uses.
func parseRule(m []byte) (r Rule, table uint32, shortest int, harmless bool) {
	r = Rule{IPv6: family(m[0]) == inet6, TOS: m[ruleTOS], Inverted: native.Uint32(m[ruleFlags:])&unix.FIB_RULE_INVERT != 0}
	for kind, v := range linux.Attributes(m[ruleHeader:]) {
		switch kind {
		case unix.FRA_PRIORITY:
			r.Priority = int(native.Uint32(v))
		case unix.FRA_TABLE:
			table = native.Uint32(v)
		case unix.FRA_SUPPRESS_PREFIXLEN:
			shortest = int(int32(native.Uint32(v))) + 1
		case unix.FRA_IIFNAME:
			r.From = unix.ByteSliceToString(v)
		case unix.FRA_SRC:
			r.Source = netip.PrefixFrom(address(v), int(m[ruleSourceBits]))
		case unix.FRA_DST:
			r.Destination = netip.PrefixFrom(address(v), int(m[ruleDestinationBits]))
		case unix.FRA_FWMARK:
			r.Mark = native.Uint32(v)
		case unix.FRA_FWMASK:
			r.Mask = native.Uint32(v)
		case unix.FRA_IP_PROTO:
			r.Protocol = v[0]
		case unix.FRA_SPORT_RANGE:
			r.SourcePorts = [2]uint16{native.Uint16(v), native.Uint16(v[2:])}
		case unix.FRA_DPORT_RANGE:
			r.DestinationPorts = [2]uint16{native.Uint16(v), native.Uint16(v[2:])}
		case unix.FRA_L3MDEV, unix.FRA_OIFNAME, unix.FRA_UID_RANGE:
			harmless = harmless || !r.Inverted
			r.Inexact = true
		case unix.FRA_PROTOCOL:
			harmless = harmless || v[0] == ownProtocol
		case unix.FRA_GOTO, unix.FRA_FLOW, unix.FRA_SUPPRESS_IFGROUP:
		case rulePortMask, rulePortMask + 1:
			if native.Uint16(v) != 0xffff {
				r.SourcePorts, r.DestinationPorts, r.Inexact = [2]uint16{}, [2]uint16{}, true
			}
		default:
			r.Inexact = true
		}
	}
	return r, table, shortest, harmless
}

// rulePortMask is FRA_SPORT_MASK, which FRA_DPORT_MASK follows.
const rulePortMask = 28

// largeTables holds when each table with many routes was last read. Such a table
// is taken to route everything, so it need not be read every second.
var largeTables sync.Map

// routedBy returns the prefixes of a table's routes. For a table with many routes, it
// returns a default route instead.
func (f family) routedBy(table uint32, shortest int) (prefixes []netip.Prefix) {
	const many, rereadAfter = 64, time.Minute
	key, everything := [2]uint32{uint32(f), table}, []netip.Prefix{f.everything()}
	if read, large := largeTables.Load(key); large && time.Since(read.(time.Time)) < rereadAfter {
		return everything
	}
	request := make([]byte, unix.SizeofRtMsg)
	request[0] = byte(f)
	request = native.AppendUint32(native.AppendUint16(native.AppendUint16(request, unix.SizeofRtAttr+4), unix.RTA_TABLE), table)
	// The only error to expect is that the table does not exist.
	_ = linux.Dump(unix.RTM_GETROUTE, request, func(m []byte) {
		inTable := native.Uint32(linux.Attribute(m[unix.SizeofRtMsg:], unix.RTA_TABLE)) == table
		if inTable && len(prefixes) <= many && m[rtmType] != unix.RTN_THROW && int(m[rtmBits]) >= shortest && !isCached(m) {
			prefixes = append(prefixes, Destination(m))
		}
	})
	if len(prefixes) > many {
		largeTables.Store(key, time.Now())
		return everything
	}
	return prefixes
}

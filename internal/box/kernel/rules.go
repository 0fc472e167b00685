package kernel

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// LastPriority is that of the last of the box's routing rules.
const LastPriority = priorityEnd

// Rule is somebody else's routing rule that can decide about packets in transit.
type Rule struct {
	Priority int
	// From is the interface that it is limited to, if any.
	From string
	// Narrow is set if it is limited to some addresses, marks or ports.
	Narrow bool
	family family
}

func (r Rule) String() string {
	if r.family == inet6 {
		return fmt.Sprint("the IPv6 routing rule of priority ", r.Priority)
	}
	return fmt.Sprint("the routing rule of priority ", r.Priority)
}

// OtherRules returns the rules that are neither ours, nor the three that Linux
// starts with, nor those that only serve VRFs or the machine's own packets.
func OtherRules(ipv6 bool) ([]Rule, error) {
	rules, err := otherRules(inet)
	if err != nil || !ipv6 {
		return rules, err
	}
	more, err := otherRules(inet6)
	return append(rules, more...), err
}

func otherRules(f family) (rules []Rule, err error) {
	// Offsets in struct fib_rule_hdr.
	const table, action, flags, header = 4, 7, 8, 12
	request := [header]byte{byte(f)}
	err = linux.Dump(unix.RTM_GETRULE, request[:], func(m []byte) {
		r := Rule{family: f}
		harmless := m[table] == unix.RT_TABLE_LOCAL || m[action] == unix.FR_ACT_NOP
		for kind, v := range linux.Attributes(m[header:]) {
			switch kind {
			case unix.FRA_PRIORITY:
				r.Priority = int(native.Uint32(v))
			case unix.FRA_IIFNAME:
				r.From = unix.ByteSliceToString(v)
			case unix.FRA_SRC, unix.FRA_DST, unix.FRA_FWMARK, unix.FRA_IP_PROTO, unix.FRA_SPORT_RANGE, unix.FRA_DPORT_RANGE:
				r.Narrow = native.Uint32(m[flags:])&unix.FIB_RULE_INVERT == 0
			case unix.FRA_L3MDEV, unix.FRA_OIFNAME, unix.FRA_UID_RANGE:
				harmless = true
			case unix.FRA_PROTOCOL:
				harmless = harmless || v[0] == ownProtocol
			}
		}
		usual := r.Priority > LastPriority && (m[table] == unix.RT_TABLE_MAIN || m[table] == unix.RT_TABLE_DEFAULT)
		if !harmless && !usual {
			rules = append(rules, r)
		}
	})
	if err != nil {
		return nil, fmt.Errorf("listing routing rules: %w", err)
	}
	return rules, nil
}

package kernel

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// The marks of packets that cross netfilter once; see package onepass. Such a
// packet may also have the marks of a packet that returns from TUN.
const (
	// MarkByRoute and MarkByDefault send a packet by the main table. The second says
	// that the table has only a default for it, if anything.
	MarkByRoute   = markBase + 0x10000
	MarkByDefault = MarkByRoute + 1
	// MarkUnreachable has the kernel drop a packet and tell its source.
	MarkUnreachable = MarkByRoute + 2
	// MarkSpare is the first of some marks that no rule uses.
	MarkSpare = markBase + 0x20000

	// MarkToLocator plus a number below LocatorLanes selects a route toward locators.
	// MarkRestored may be added, and makes no difference to the route.
	MarkToLocator = markBase + 0x80000
	ToLocatorMask = markMask + 0x80000
	MarkRestored  = 0x40000
	LocatorLanes  = 4096

	// MarkByRules leaves a packet to the operator's rules. It is used in place of no mark
	// at all, so that rules can distinguish the packet's own route lookup from a
	// reverse-path lookup, which has no mark.
	MarkByRules = markBase - 0x100000
	// AnyMarkMask makes every mark of ours equal to MarkByRules.
	AnyMarkMask = 0xffe00000
)

const (
	// With one pass, the ports' rules come after the operator's. They are just ahead of
	// the rule for the main table, since the box's table replaces only that table.
	priorityReversePath = priorityMain - 2
	priorityLate        = priorityMain - 1
	priorityMain        = 32766

	tableReversePath  = tableICMP + 1
	tableLocatorLanes = tableLanes + 100000
)

// OnePass holds what a Policy needs to route packets by the marks of package onepass.
type OnePass struct {
	// Others are the operator's rules.
	Others []Rule
	// Strict is set if a port has strict rp_filter.
	Strict bool
}

// Equal reports whether two values lead to the same rules. Either may be nil.
func (o *OnePass) Equal(other *OnePass) bool {
	if o == nil || other == nil {
		return o == other
	}
	return o.Strict == other.Strict && slices.EqualFunc(o.Others, other.Others, func(a, b Rule) bool { return a.Priority == b.Priority && a.IPv6 == b.IPv6 })
}

func (p Policy) onePassRules() (rules []*netlink.Rule) {
	f := p.family()
	add := func(priority int, from string, table int, mark, mask uint32) *netlink.Rule {
		r := f.newRule(priority, from, table)
		r.Mark, r.Mask = mark, &mask
		rules = append(rules, r)
		return r
	}
	const eitherByRoute = ^uint32(MarkByRoute ^ MarkByDefault)
	add(priorityLocator, "", 0, MarkByRoute, eitherByRoute).Goto = priorityMain
	// The kernel skips that rule if the main table's has been moved.
	add(priorityExit, "", unix.RT_TABLE_MAIN, MarkByRoute, eitherByRoute)
	add(priorityLocator, "", 0, MarkUnreachable, ^uint32(0)).Type = unix.FR_ACT_UNREACHABLE

	// A packet with our mark has been checked against the operator's rules already,
	// and our mark might match one by chance.
	for _, r := range p.OnePass.Others {
		if r.IPv6 == (f == inet6) && r.Priority <= priorityLabel {
			add(max(r.Priority-1, 0), "", 0, markBase, markMask).Goto = priorityLabel
			break
		}
	}
	if p.checksReversePath() {
		for _, port := range p.Ports {
			for _, name := range port.names() {
				add(priorityReversePath, name, tableReversePath, 0, ^uint32(0))
			}
		}
	}
	return rules
}

func (p Policy) checksReversePath() bool {
	return p.OnePass != nil && p.OnePass.Strict && p.family() == inet
}

// addReversePaths makes the kernel's strict rp_filter accept any source on any
// port, since the daemon checks by the whole table. The kernel looks a source up
// without a mark, as if it came by the port that the packet leaves by.
func (p Policy) addReversePaths(routes map[routeKey][]Hop) {
	var everyPort []Hop
	for _, port := range p.Ports {
		everyPort = append(everyPort, port.links()...)
	}
	if len(everyPort) > 0 {
		routes[inet.defaultOf(tableReversePath)] = everyPort
	}
	// Proxy ARP makes the same lookup.
	for _, port := range p.Ports {
		for subnet, onPort := range port.Subnets {
			switch {
			case port.Index == 0:
			case onPort:
				routes[routeKey{tableReversePath, subnet}] = port.links()
			default:
				routes[routeKey{tableReversePath, subnet}] = everyPort
			}
		}
	}
}

// SetLocatorLane makes MarkToLocator plus a number route a locator's family by some
// next hops. Install leaves such lanes alone for as long as its policy has OnePass.
func SetLocatorLane(locator netip.Addr, number int, hops []Hop, mtu int) error {
	f := familyOf(locator)
	route := f.defaultOf(tableLocatorLanes + number).route(hops)
	// Forwarding heeds only an MTU that is locked.
	route.MTU, route.MTULock = mtu, true
	rule := f.newRule(priorityExit, "", route.Table)
	rule.Mark, rule.Mask = MarkToLocator+uint32(number), new(^uint32(MarkRestored))
	if err := setRouteAndRule(route, rule); err != nil {
		return fmt.Errorf("toward the locator %v: %w", locator, err)
	}
	return nil
}

package kernel

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// ownProtocol labels our rules and routes, so that a later process finds them.
const ownProtocol = 254

// Rule priorities. Every kind has its own, since the kernel deletes the first
// rule that matches a description, not the one that equals it. Labels and the
// rules for the local table can share one, as neither describes the other.
const (
	priorityLabel = 1790 + iota
	priorityPort
	priorityGuard
	prioritySource
	priorityICMP
	prioritySkip
	priorityLocator
	priorityExit
	priorityDiscard
	priorityEnd
)

// Table numbers: one for ICMP, two for each port, one for each lane.
const (
	tableICMP  = 1790_00000
	tablePorts = tableICMP + 2
	tableLanes = tableICMP + 10000
)

// Marks tell the kernel how to route a packet that returns to it. A packet
// with no mark goes by the kernel's routes; one with a mark and no route for
// that mark is dropped.
const (
	// MarkHostRoute and MarkNoDefault restrict the main table to host routes
	// and to all but the default. If the route that was checked for a
	// translated packet has just gone, no wider one takes it to an edge port.
	MarkHostRoute = markBase + iota
	MarkNoDefault
	markLanes

	markBase = 0xa5f00000
	markMask = 0xfff00000
)

// LaneMark returns the mark of the packets that take a lane.
func LaneMark(lane int) uint32 { return markLanes + uint32(lane) }

// Policy is the rules and routes that lead transit packets to Go and back,
// in the family of Locators.
type Policy struct {
	Locators netip.Prefix
	Ports    []PolicyPort
	// Unguarded is set on a box that has no core port. No packet is translated there, so
	// the locator range needs no rule that drops it while the daemon is gone.
	Unguarded bool
	// ICMP is the TUN link that takes the kernel's own ICMP errors. Without
	// it there is no way to Go, and the ports only have the locators closed to them.
	ICMP int
	// Lanes holds, by number, the next hops toward exits behind edge ports.
	Lanes map[int][]Hop
	// OnePass is set while package onepass marks the ports' packets.
	OnePass *OnePass
}

// PolicyPort pairs a port with its TUN link.
type PolicyPort struct {
	// Name is empty in a slot that has no port.
	Name, TUNName string
	// Index is 0 while the port is missing or disabled, and TUN until that link is made.
	Index, TUN int
	// Program is the ID of our XDP program on the port, or 0. A rule that does
	// nothing records it, because a later process may not be allowed to ask the
	// kernel whose program that is.
	Program uint32
	// Riders are the links on the port that receive in its stead. They share
	// its TUN link, and only their Name and Index count.
	Riders []PolicyPort
	// Subnets says which prefixes are left to the kernel (true), and which
	// inside those are not. Linux answers ARP by proxy for whatever is routed to
	// another link than the asker's, as all that goes to a TUN link is.
	Subnets map[netip.Prefix]bool
}

// names returns the links whose packets are the port's.
func (p PolicyPort) names() []string {
	if p.Name == "" {
		return nil
	}
	names := []string{p.Name}
	for _, rider := range p.Riders {
		names = append(names, rider.Name)
	}
	return names
}

// links returns those of the port and its riders that are enabled.
func (p PolicyPort) links() (hops []Hop) {
	for _, link := range append([]PolicyPort{p}, p.Riders...) {
		if link.Index != 0 {
			hops = append(hops, Hop{Link: link.Index})
		}
	}
	return hops
}

func (p Policy) family() family { return familyOf(p.Locators.Addr()) }

// Install makes our rules and routes those of the policies, touching only what
// differs. It goes on past an error. A family with no policy is left with none.
func Install(policies ...Policy) (first error) {
	for _, f := range []family{inet, inet6} {
		p := Policy{Locators: f.everything()}
		if at := slices.IndexFunc(policies, func(p Policy) bool { return p.family() == f }); at >= 0 {
			p = policies[at]
		}
		first = cmp.Or(first, p.install())
	}
	return first
}

func (p Policy) install() error {
	rules, routes := p.rules(), p.routes()
	installed, err := ownRules(p.family())
	// A box that never had IPv6 is spared a walk through its routes.
	if err != nil || p.family() == inet6 && len(rules)+len(installed) == 0 {
		return err
	}
	present, err := ownRoutes(p.family())
	if err != nil {
		return fmt.Errorf("listing our routes: %w", err)
	}
	if p.OnePass != nil {
		installed = slices.DeleteFunc(installed, func(r netlink.Rule) bool { return r.Table >= tableLocatorLanes })
		maps.DeleteFunc(present, func(key routeKey, _ []Hop) bool { return key.table >= tableLocatorLanes })
	}
	var first error
	note := func(err error, doing string, what any) {
		if err != nil && first == nil {
			first = fmt.Errorf("%s %v: %w", doing, what, err)
		}
	}
	for key, hops := range routes {
		if have, there := present[key]; !there || !slices.Equal(have, hops) {
			note(netlink.RouteReplace(key.route(hops)), "setting a route of table", key.table)
		}
	}
	stale := map[ruleKey]*netlink.Rule{}
	for i, r := range installed {
		stale[keyOf(&r)] = &installed[i]
	}
	for _, r := range rules {
		if key := keyOf(r); stale[key] != nil {
			delete(stale, key)
		} else {
			note(netlink.RuleAdd(r), "adding routing rule", r.Priority)
		}
	}
	// In order of priority, which has the way in before the way back.
	for _, r := range installed {
		if stale[keyOf(&r)] != nil {
			note(netlink.RuleDel(&r), "deleting routing rule", r.Priority)
		}
	}
	for key := range present {
		if _, stays := routes[key]; !stays {
			route := key.route(nil)
			route.Scope, route.Type = unix.RT_SCOPE_NOWHERE, unix.RTN_UNSPEC // match any
			if err := netlink.RouteDel(route); !errors.Is(err, unix.ESRCH) {
				note(err, "deleting a route of table", key.table)
			}
		}
	}
	return first
}

// CloseWayIn leaves the ports' packets to the kernel, while those already taken
// can still return. If guarded, the locators stay closed to the ports.
func CloseWayIn(guarded bool) error {
	installed, err := ownRules(inet, inet6)
	for _, r := range slices.Backward(installed) {
		isWayIn := r.Priority == priorityPort || r.Priority == priorityGuard || r.Priority > priorityEnd
		if isGuard := r.Dst != nil; isWayIn && (!isGuard || !guarded) {
			err = errors.Join(err, netlink.RuleDel(&r))
		}
	}
	return err
}

// rules lists the way back before the way in, so that no packet is taken
// that cannot be returned. The guards come last: until the way in is there,
// they would drop packets for real networks inside the locator range.
func (p Policy) rules() []*netlink.Rule {
	var rules, guards []*netlink.Rule
	f := p.family()
	portsAt, guardsAt := priorityPort, priorityGuard
	if p.OnePass != nil {
		portsAt, guardsAt = priorityLate, priorityLate
	}
	for _, port := range p.Ports {
		for _, name := range port.names() {
			// The machine's own rule for the local table may come after ours, as
			// it does beside VRFs, or be moved there at any time.
			rules = append(rules, f.newRule(priorityLabel, name, unix.RT_TABLE_LOCAL))
			if p.Unguarded {
				continue
			}
			// Reached only while no process holds the port's TUN link.
			r := f.newRule(guardsAt, name, 0)
			r.Dst, r.Type = ipNet(p.Locators), unix.FR_ACT_BLACKHOLE
			guards = append(guards, r)
		}
		if port.Program != 0 && f == inet {
			r := f.newRule(priorityLabel, port.Name, 0)
			r.Mark, r.Type = port.Program, unix.FR_ACT_NOP
			rules = append(rules, r)
		}
	}
	if p.ICMP == 0 {
		return append(rules, guards...)
	}
	add := func(priority int, from string, table int) *netlink.Rule {
		rules = append(rules, f.newRule(priority, from, table))
		return rules[len(rules)-1]
	}
	add(priorityEnd, "", 0).Type = unix.FR_ACT_NOP
	// Everything unmarked jumps over the lanes, of which there may be hundreds.
	r := add(prioritySkip, "", 0)
	r.Invert, r.Mark, r.Mask, r.Goto = true, markBase, new(uint32(markMask)), priorityEnd
	r = add(priorityLocator, "", unix.RT_TABLE_MAIN)
	r.Mark, r.SuppressPrefixlen = MarkHostRoute, p.Locators.Addr().BitLen()-1
	r = add(priorityLocator, "", unix.RT_TABLE_MAIN)
	r.Mark, r.SuppressPrefixlen = MarkNoDefault, 0
	for lane := range p.Lanes {
		rules = append(rules, f.laneRule(lane))
	}
	r = add(priorityDiscard, "", 0)
	r.Mark, r.Mask, r.Type = markBase, new(uint32(markMask)), unix.FR_ACT_BLACKHOLE

	if p.OnePass != nil {
		rules = append(rules, p.onePassRules()...)
	}

	// The kernel itself answers a packet whose TTL runs out here, or that a
	// port cannot take. Its answer may quote a translated packet, or be for a
	// host that only our table has a route to. In a route lookup, an ICMP type
	// and code take the place of the destination port.
	icmp, messages := f.ownErrors()
	add(priorityLabel, "lo", unix.RT_TABLE_LOCAL).IPProto = icmp
	for _, message := range messages {
		r = add(priorityICMP, "lo", tableICMP)
		r.IPProto, r.Dport = icmp, netlink.NewRulePortRange(message, message)
	}

	for i, port := range p.Ports {
		if port.TUN == 0 {
			continue
		}
		// rp_filter looks a source up as if it had come from the link that the
		// packet is routed to. The main table lacks the Internet's routes, so
		// the answer is always yes and the check is made in Go.
		if f == inet {
			add(priorityLabel, port.TUNName, unix.RT_TABLE_LOCAL)
			add(prioritySource, port.TUNName, tablePorts+2*i+1)
		}
		for _, name := range port.names() {
			add(portsAt, name, tablePorts+2*i)
		}
	}
	return append(rules, guards...)
}

func (f family) newRule(priority int, from string, table int) *netlink.Rule {
	r := netlink.NewRule()
	r.Family, r.Protocol, r.Priority, r.IifName, r.Table = int(f), ownProtocol, priority, from, table
	return r
}

func (f family) laneRule(lane int) *netlink.Rule {
	r := f.newRule(priorityExit, "", tableLanes+lane)
	r.Mark = LaneMark(lane)
	return r
}

// SetLane adds or changes an exit's lane, at a cost that does not grow with the
// rest.
func SetLane(exit netip.Addr, lane int, hops []Hop) error {
	f := familyOf(exit)
	return setRouteAndRule(f.defaultOf(tableLanes+lane).route(hops), f.laneRule(lane))
}

func setRouteAndRule(route *netlink.Route, rule *netlink.Rule) error {
	err := netlink.RouteReplace(route)
	if err == nil {
		err = netlink.RuleAdd(rule)
	}
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("setting the route and rule of table %d: %w", route.Table, err)
	}
	return nil
}

type ruleKey struct {
	priority, table int
	from, to        string
	mark            uint32
	message         uint16
}

func keyOf(r *netlink.Rule) ruleKey {
	key := ruleKey{priority: r.Priority, table: r.Table, from: r.IifName, to: r.Dst.String(), mark: r.Mark}
	if r.Dport != nil {
		key.message = r.Dport.Start
	}
	return key
}

// RecordedPrograms returns the IDs of the XDP programs that a box has recorded
// as its own.
func RecordedPrograms() (map[uint32]bool, error) {
	rules, err := ownRules(inet)
	programs := map[uint32]bool{}
	for _, r := range rules {
		if r.Priority == priorityLabel && r.Mark != 0 {
			programs[r.Mark] = true
		}
	}
	return programs, err
}

func allRules(families ...family) (rules []netlink.Rule, _ error) {
	for _, f := range families {
		some, err := linux.Consistent(func() ([]netlink.Rule, error) { return netlink.RuleList(int(f)) })
		// A kernel may have no IPv6, or no rules for it.
		if err != nil && (f == inet || !errors.Is(err, unix.EAFNOSUPPORT)) {
			return nil, fmt.Errorf("listing routing rules: %w", err)
		}
		rules = append(rules, some...)
	}
	return rules, nil
}

// ownRules returns the rules that a Policy makes.
func ownRules(families ...family) ([]netlink.Rule, error) {
	rules, err := allRules(families...)
	return slices.DeleteFunc(rules, func(r netlink.Rule) bool {
		usual := r.Priority >= priorityLabel && r.Priority <= priorityEnd
		ofOnePass := r.Priority == priorityReversePath || r.Priority == priorityLate || r.Goto == priorityLabel
		return r.Protocol != ownProtocol || !usual && !ofOnePass || isLocalRule(r)
	}), err
}

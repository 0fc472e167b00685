package local

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/linux"
)

const (
	bgpPort         = 179
	bfdPort         = 3784 // RFC 5881
	bfdMultihopPort = 4784 // RFC 5883
)

// Remove deletes the rules and routes for the machine's own packets.
func Remove() error {
	p := Path{}
	return cmp.Or(p.install(plan{family: unix.AF_INET}), p.install(plan{family: unix.AF_INET6}))
}

// install writes the routes before the rules that lead to them, and deletes routes last.
func (p *Path) install(wanted plan) error {
	installed, err := kernel.LocalRules(wanted.family)
	if err != nil || len(installed) == 0 && wanted.wayIn == (wayIn{}) {
		return err
	}
	stale := tableRoutes(wanted.family)
	var first error
	set := func(to netip.Prefix, route netlink.Route, differs bool) {
		if !stale[to] || differs {
			route.Table, route.Protocol, route.Dst = kernel.TableLocal, kernel.OwnProtocol, ipNet(to)
			if err := netlink.RouteReplace(&route); err != nil {
				first = cmp.Or(first, fmt.Errorf("setting the route to %v in table %d: %w", to, route.Table, err))
			}
		}
		delete(stale, to)
	}
	slices.SortFunc(wanted.left, netip.Prefix.Compare)
	for _, to := range slices.Compact(wanted.left) {
		set(to, netlink.Route{Type: unix.RTN_THROW}, false)
	}
	way := wanted.wayIn
	if way != (wayIn{}) {
		everything := netip.PrefixFrom(way.source, 0).Masked()
		set(everything, netlink.Route{LinkIndex: p.index, Src: way.source.AsSlice(), MTU: way.mtu}, way != p.written[wanted.family])
		if first != nil {
			return first
		}
		p.written[wanted.family] = way
	}
	first = replaceRules(installed, wanted.rules())
	for to := range stale {
		route := netlink.Route{Table: kernel.TableLocal, Dst: ipNet(to), Scope: unix.RT_SCOPE_NOWHERE}
		if err := netlink.RouteDel(&route); !errors.Is(err, unix.ESRCH) {
			first = cmp.Or(first, err)
		}
	}
	return first
}

// rules returns the plan's rules in order. They share the last priority before the
// main table's, so that every rule of the operator's comes first.
func (p plan) rules() (rules []*netlink.Rule) {
	if p.wayIn == (wayIn{}) {
		return nil
	}
	add := func(table int) *netlink.Rule {
		rules = append(rules, kernel.NewLocalRule(p.family, table))
		return rules[len(rules)-1]
	}
	bypass := func() *netlink.Rule {
		r := add(0)
		r.Goto = r.Priority + 1
		return r
	}
	port := func(number uint16) *netlink.RulePortRange { return netlink.NewRulePortRange(number, number) }
	bypass().Mark = linux.MarkKernelRoutes
	// These also serve a router beside the box, whose neighbors the box does not know.
	r := bypass()
	r.IPProto, r.Sport = unix.IPPROTO_TCP, port(bgpPort)
	r = bypass()
	r.IPProto, r.Dport = unix.IPPROTO_TCP, port(bgpPort)
	for _, number := range []uint16{bfdPort, bfdMultihopPort} {
		r = bypass()
		r.IPProto, r.Dport = unix.IPPROTO_UDP, port(number)
	}
	if !p.skipsMain {
		add(unix.RT_TABLE_MAIN).SuppressPrefixlen = 0
	}
	add(kernel.TableLocal)
	return rules
}

// replaceRules writes all rules anew if any differs, since only the order of their
// coming sorts them. The rule that leads to the link is the first to go and the last to come.
func replaceRules(installed []netlink.Rule, wanted []*netlink.Rule) error {
	same := func(a netlink.Rule, b *netlink.Rule) bool {
		return a.Table == b.Table && a.Mark == b.Mark && a.IPProto == b.IPProto
	}
	if slices.EqualFunc(installed, wanted, same) {
		return nil
	}
	for _, r := range slices.Backward(installed) {
		if err := netlink.RuleDel(&r); err != nil {
			return fmt.Errorf("deleting routing rule %d: %w", r.Priority, err)
		}
	}
	for _, r := range wanted {
		if err := netlink.RuleAdd(r); err != nil {
			return fmt.Errorf("adding routing rule %d: %w", r.Priority, err)
		}
	}
	return nil
}

// tableRoutes returns the destinations of the routes in the table.
func tableRoutes(family int) map[netip.Prefix]bool {
	routes := map[netip.Prefix]bool{}
	request := [unix.SizeofRtMsg]byte{byte(family)}
	// The only error to expect is that the table does not exist.
	_ = linux.Dump(unix.RTM_GETROUTE, append(request[:], nl.NewRtAttr(unix.RTA_TABLE, nl.Uint32Attr(kernel.TableLocal)).Serialize()...), func(m []byte) {
		cached := nl.DeserializeRtMsg(m).Flags&unix.RTM_F_CLONED != 0
		if !cached && binary.NativeEndian.Uint32(linux.Attribute(m[unix.SizeofRtMsg:], unix.RTA_TABLE)) == kernel.TableLocal {
			routes[kernel.Destination(m)] = true
		}
	})
	return routes
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

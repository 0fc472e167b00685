package kernel

import (
	"slices"

	"github.com/vishvananda/netlink"
)

// The rules and routes of package local are ours, but no part of a Policy.

// TableLocal is the table for the machine's own packets, and OwnProtocol labels its routes.
const (
	TableLocal  = tableICMP - 1
	OwnProtocol = ownProtocol
)

// NewLocalRule returns a rule for the machine's own packets, in unix.AF_INET or AF_INET6.
// Its priority is the last one before the main table's.
func NewLocalRule(af, table int) *netlink.Rule { return family(af).newRule(priorityLate, "lo", table) }

func isLocalRule(r netlink.Rule) bool {
	return r.Protocol == ownProtocol && r.Priority == priorityLate && r.IifName == "lo"
}

// LocalRules returns those that are installed, in order.
func LocalRules(af int) ([]netlink.Rule, error) {
	rules, err := allRules(family(af))
	return slices.DeleteFunc(rules, func(r netlink.Rule) bool { return !isLocalRule(r) }), err
}

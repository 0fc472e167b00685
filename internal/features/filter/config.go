package filter

import (
	"fmt"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/human"
)

// configCapacity leaves room for the ports of `in`, and for the rules that protect
// the box's own sessions.
const configCapacity = acl.Capacity - 10_000

type settings struct {
	rules        []*rule
	sourceChecks []acl.PortCheck
}

func (s *settings) Keys(c *config.Config) config.Keys {
	return config.Keys{
		// box.filters: A list of up to 10,000 rules for the packets that enter by an edge port. The first rule that
		// matches decides, and FlowSpec's rules come after these. Default: none. Reloadable.
		"box.filters": func(v config.Value) { s.readRules(c, v) },
		// box.source_check: The source check of each edge port, for both families, as in `{eth0: strict, eth1:
		// loose, eth2: none}`. One word alone stands for every edge port. Default: the port's `rp_filter`, for IPv4
		// only. Reloadable.
		"box.source_check": func(v config.Value) { s.readSourceChecks(c, v) },
		// bgp.neighbors.flowspec: Take FlowSpec rules from this neighbor, and have every box enforce them. It is for
		// a route server. Default: `false`. Reloadable.
		"bgp.neighbors.flowspec": func(v config.Value) { readFlowSpec(c, v) },
	}
}

func readFlowSpec(c *config.Config, v config.Value) {
	if !v.Boolean() || v.Failed() {
		return
	}
	n := c.Neighbor(v)
	switch {
	case c.RouteServer == nil:
		v.Failf("needs a route_server section; a box gets its rules from its route servers, so set it there")
	case n.Box || n.Relay:
		v.Failf("boxes get the rules without it; set it on the neighbor that sends them")
	}
	c.BGP.Neighbors[slices.IndexFunc(c.BGP.Neighbors, func(o config.Neighbor) bool { return o.Address == n.Address })].FlowSpec = true
}

func (s *settings) readSourceChecks(c *config.Config, v config.Value) {
	add := func(ports string, mode config.Value) {
		check := acl.NoCheck
		if !mode.Off() {
			check = map[string]acl.SourceCheck{"strict": acl.Strict, "loose": acl.Loose}[mode.Choice("strict", "loose", "none")]
		}
		s.sourceChecks = append(s.sourceChecks, acl.PortCheck{Ports: ports, Check: check})
	}
	for _, item := range v.Items() {
		if item.IsSection() {
			item.Pairs("eth0: strict", func(port, mode config.Value) { add(edgePort(c, port), mode) })
		} else {
			add("*", item)
		}
	}
}

func edgePort(c *config.Config, v config.Value) string {
	name := v.Word()
	fits := func(edge string) bool {
		return config.Matches([]string{edge}, name) || config.Matches([]string{name}, edge)
	}
	if !v.Failed() && c.Box != nil && !slices.ContainsFunc(c.Box.Edge, fits) {
		v.Failf("%s is not an edge port; box.edge has %s", config.Quote(name), strings.Join(c.Box.Edge, ", "))
	}
	return name
}

func (s *settings) readRules(c *config.Config, v config.Value) {
	if v.Off() {
		return
	}
	items := v.Items()
	if len(items) > acl.MaxRules {
		v.Failf("%s rules are too many; a box takes up to %s", human.Number(len(items)), human.Number(acl.MaxRules))
		return
	}
	size, repeats := 0, map[string]int{}
	for _, item := range items {
		r := readRule(c, item)
		// The ID does not depend on the rule's place, so its counts outlast a reload.
		same := fmt.Sprintln(r.text, r.Action, r.Rate, r.PerPacket)
		repeats[same]++
		r.ID = fmt.Sprint(same, repeats[same])
		s.rules, size = append(s.rules, r), size+r.Size()+2*len(r.Ports)
	}
	if size > configCapacity {
		v.Failf("the rules hold too many prefixes, ports and other values (%s, of at most %s); use ranges and shorter prefixes",
			human.Number(size), human.Number(configCapacity))
	}
}

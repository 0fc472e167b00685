package controller

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/asnfwd/asnfwd/internal/features/fabric/api"
	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
	"github.com/asnfwd/asnfwd/internal/features/fabric/lldp"
	"github.com/asnfwd/asnfwd/internal/features/fabric/message"
	"github.com/asnfwd/asnfwd/internal/features/fabric/topology"
)

// Show returns the whole fabric.
func (c *Controller) Show(now time.Time) api.Show {
	router := topology.NewRouter(c.current)
	show := c.survey.show(router, c.options.Threshold)
	for _, r := range c.rules.Rules() {
		show.Rules = append(show.Rules, describeRule(r, router, now))
	}
	for _, m := range c.current.Moves {
		var links []string
		for _, end := range m.Avoid {
			p, _, _ := c.survey.port(end)
			links = append(links, fmt.Sprintf("%s to %s", end.Node, cmp.Or(p.Peer.Node, "its neighbor")))
		}
		show.Rules = append(show.Rules, api.Rule{
			Kind: "relief", Nodes: []string{m.From, m.To}, State: "active",
			Text: fmt.Sprintf("move of traffic from %s to %s off the link from %s", m.From, m.To, strings.Join(links, ", and from ")),
		})
	}
	show.Warnings = append(show.Warnings, c.Warnings()...)
	return show
}

// ShowOne returns one node and its links, as that node sees them.
func ShowOne(r message.Report) api.Show {
	s := survey{members: map[string]*member{r.Name: {Report: r, fresh: true}}}
	s.addUnreported(func(bool) bool { return true })
	s.addCables()
	maps.DeleteFunc(s.members, func(name string, _ *member) bool { return name != r.Name })
	return s.show(topology.NewRouter(topology.Map{Nodes: []topology.Node{r.Node}}), 1)
}

func (s *survey) show(router *topology.Router, threshold float64) api.Show {
	show := api.Show{Nodes: []api.Node{}, Links: []api.Link{}, Rules: []api.Rule{}, Warnings: []string{}}
	for _, name := range s.names() {
		m := s.members[name]
		n := api.Node{
			Name: name, Role: "relay", RouterID: m.ID, Key: m.Key, State: "up", Datapath: m.Datapath, Slices: router.SlicesOf(name), Prefixes: m.Prefixes, Exits: m.Exits,
		}
		if m.Box {
			n.Role = "box"
		}
		switch mapped, _ := router.Node(name); {
		case m.unconfigured:
			n.State = "unknown"
		case !m.Box && mapped.Key == 0:
			n.State = "no_key"
		case slices.ContainsFunc(router.Rules, func(r topology.Rule) bool { return slices.Equal(r.Nodes, []string{name}) }):
			n.State = "drained"
		case !m.fresh:
			n.State = "silent"
		}
		show.Nodes = append(show.Nodes, n)
	}
	for _, c := range s.cables {
		l := api.Link{
			A: c.A.Node, APort: c.ports[0], B: c.B.Node, BPort: c.ports[1], State: string(c.state), Reason: c.reason,
			Cost: c.Cost, MTU: c.MTU, Capacity: c.capacity, AToB: c.rates[0], BToA: c.rates[1],
		}
		if c.capacity > 0 {
			l.Load = max(l.AToB, l.BToA) / c.capacity
		}
		switch {
		case c.state != lldp.Up:
		case slices.ContainsFunc(router.Rules, func(r topology.Rule) bool { return r.Drains(c.Link) }):
			l.State = "drained"
		case l.Load > threshold:
			l.State = "congested"
		}
		show.Links = append(show.Links, l)
	}
	return show
}

func describeRule(r topology.Rule, router *topology.Router, now time.Time) api.Rule {
	d := api.Rule{Kind: r.Kind, Nodes: r.Nodes, Source: r.Source, Destination: r.Destination, From: r.From, Until: r.Until, State: "active", Text: r.String()}
	if r.Scheduled(now) {
		d.State = "scheduled"
	} else if r.Kind == topology.Pin {
		if _, err := router.Pinned(r); err != nil {
			d.State, d.Reason = "suspended", err.Error()
		}
	}
	return d
}

// Paths returns the paths from one box to another.
func (c *Controller) Paths(pair api.Pair) (api.Paths, error) {
	if !c.settled {
		return api.Paths{}, errUnsettled
	}
	format := label.Key
	m := c.survey.members[pair.From]
	if m != nil && m.Format == string(label.Stack) {
		format = label.Stack
	}
	return topology.NewRouter(c.current).Describe(pair, format)
}

// Warnings returns what an operator should put right.
func (c *Controller) Warnings() []string {
	warnings := slices.Clone(c.warnings)
	if err := c.rules.Fault(); err != nil {
		warnings = append(warnings, err.Error())
	}
	if !c.settled {
		return warnings
	}
	var unused, unheard []string
	for _, cable := range c.survey.cables {
		if cable.state != lldp.Up {
			unused = append(unused, cable.reason)
		}
	}
	if unused != nil {
		warnings = append(warnings, fmt.Sprintf("fabric: not every link is used (%s); see `asnfwd fabric show`", firstFew(unused)))
	}
	for address, box := range c.options.Nodes {
		r := c.reports[address]
		if r == nil && !box || r != nil && c.surveyed.Sub(r.at) >= reportTimeout {
			unheard = append(unheard, address.String())
		}
	}
	slices.Sort(unheard)
	if unheard != nil {
		warnings = append(warnings, fmt.Sprintf("fabric: there is no report from %s; see that the daemon runs, and that a relay has `role: relay` here", firstFew(unheard)))
	}
	for _, slice := range slices.Sorted(maps.Keys(c.options.Slices)) {
		missing := slices.DeleteFunc(slices.Clone(c.options.Slices[slice]), func(name string) bool { return c.survey.members[name] != nil })
		if len(missing) > 0 {
			warnings = append(warnings, fmt.Sprintf("fabric: the slice %s names %s, which the fabric does not have", slice, firstFew(missing)))
		}
	}
	return warnings
}

func firstFew(items []string) string {
	const few = 3
	if len(items) > few {
		return fmt.Sprintf("%s; and %d more", strings.Join(items[:few], "; "), len(items)-few)
	}
	return strings.Join(items, "; ")
}

package controller

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/asnfwd/asnfwd/internal/features/fabric/api"
	"github.com/asnfwd/asnfwd/internal/features/fabric/topology"
	"github.com/asnfwd/asnfwd/internal/schedule"
	"github.com/asnfwd/asnfwd/internal/statefile"
)

var (
	rulesFormat = statefile.Format{Name: "fabric.json", Version: 1, Loss: "the fabric's drains and pins are not in force"}

	errUnsettled = errors.New("the fabric's nodes are still reporting; try again in a few seconds")
)

// inForce returns the rules that apply at a time. Of two pins with the same subject
// the later one applies, and of two drains the longer one.
func inForce(rules []topology.Rule, at time.Time) (holding []topology.Rule) {
	for _, r := range rules {
		last := len(holding) - 1
		switch {
		case r.Scheduled(at) || r.Over(at):
		case last < 0 || holding[last].Subject() != r.Subject():
			holding = append(holding, r)
		case r.Kind == topology.Pin || !holding[last].Until.IsZero() && !r.Over(holding[last].Until):
			holding[last] = r
		}
	}
	return holding
}

// Steer carries out an operator's request, or for a dry run says what it would do. The
// change is stored first, and takes effect at the next Update. Storing waits for the
// disk, so Steer must not be called on the controller's goroutine; do runs a function
// there.
func (c *Controller) Steer(ctx context.Context, do func(context.Context, func()) error, req api.SteerRequest, now time.Time) (result api.SteerResult, err error) {
	err = c.rules.Change(ctx, do, func() (edit *schedule.Edit[topology.Rule], err error) {
		result, edit, err = c.plan(req, now)
		return edit, err
	})
	return result, err
}

func (c *Controller) plan(req api.SteerRequest, now time.Time) (result api.SteerResult, _ *schedule.Edit[topology.Rule], err error) {
	if !c.settled {
		return result, nil, errUnsettled
	}
	kind, undo := strings.CutPrefix(req.Action, "un")
	rule := topology.Rule{Kind: kind, Nodes: req.Nodes, Source: req.Source, Destination: req.Destination}
	if kind == topology.Drain {
		rule = topology.Rule{Kind: kind, Nodes: slices.Sorted(slices.Values(req.Nodes))}
	}
	if undo {
		rule, err = c.earliest(rule)
	} else {
		rule, err = c.complete(rule, req, now)
	}
	if err != nil {
		return result, nil, err
	}
	next := c.rules.Without(rule, now)
	if !undo {
		next = append(next, rule)
		slices.SortFunc(next, func(a, b topology.Rule) int {
			return cmp.Or(cmp.Compare(a.Subject(), b.Subject()), a.From.Compare(b.From))
		})
		if err := c.checkTogether(rule, next); err != nil {
			return result, nil, err
		}
	}
	at := now
	if rule.Scheduled(now) {
		at = rule.From
	}
	before, after := c.routerAt(c.rules.Rules(), at), c.routerAt(next, at)
	result = api.SteerResult{DryRun: req.DryRun, Rule: describeRule(rule, after, now), Changes: changes(rule, before, after)}
	if req.DryRun {
		return result, nil, nil
	}
	return result, &schedule.Edit[topology.Rule]{Rules: next, Applied: func() {
		c.stale = true
		c.log.Info("the fabric's rules changed", "action", req.Action, "rule", rule.String())
	}}, nil
}

func (c *Controller) routerAt(rules []topology.Rule, at time.Time) *topology.Router {
	m := c.current
	m.Rules = inForce(rules, at)
	return topology.NewRouter(m)
}

// earliest returns the rule in force about a subject, or else the next.
func (c *Controller) earliest(about topology.Rule) (topology.Rule, error) {
	rule, found := c.rules.Earliest(about)
	if !found {
		return about, fmt.Errorf("%s has no %s; `asnfwd fabric show` lists what there is", about.Subject(), about.Kind)
	}
	return rule, nil
}

// complete gives a new rule its times, and a pin its boxes, and checks it.
func (c *Controller) complete(rule topology.Rule, req api.SteerRequest, now time.Time) (_ topology.Rule, err error) {
	if rule.Period, err = schedule.NewPeriod(req.At, req.For, now); err != nil {
		return rule, err
	}
	for _, name := range rule.Nodes {
		if c.survey.members[name] == nil {
			return rule, fmt.Errorf("the fabric has no node %q; `asnfwd fabric show` lists them", name)
		}
	}
	if rule.Kind == topology.Pin && len(rule.Nodes) > 0 {
		if rule.Nodes, err = c.pinPath(rule); err != nil {
			return rule, err
		}
	}
	switch err = rule.Check(); {
	case err != nil:
	case rule.Kind == topology.Pin:
		_, err = topology.NewRouter(c.current).Along(rule.Nodes)
	case len(rule.Nodes) == 1 && c.survey.members[rule.Nodes[0]].Box:
		err = fmt.Errorf("%s is a box; drain one of its links, or its exits with `asnfwd drain`", rule.Nodes[0])
	case len(rule.Nodes) == 2 && !slices.ContainsFunc(c.survey.cables, func(c cable) bool { return rule.Drains(c.Link) }):
		err = fmt.Errorf("%s and %s are not adjacent: no link joins them", rule.Nodes[0], rule.Nodes[1])
	}
	return rule, err
}

// pinPath returns a pin's nodes with the boxes at both ends, which the operator
// may leave out.
func (c *Controller) pinPath(pin topology.Rule) ([]string, error) {
	first, err := c.boxAt(pin.Nodes[0], pin.Source)
	if err != nil {
		return nil, err
	}
	last, err := c.boxAt(pin.Nodes[len(pin.Nodes)-1], pin.Destination)
	if err == nil && first == last {
		err = fmt.Errorf("%s and %s are both behind %s, so their traffic never enters the fabric", pin.Source, pin.Destination, first)
	}
	nodes := pin.Nodes
	if nodes[0] != first {
		nodes = slices.Concat([]string{first}, nodes)
	}
	if nodes[len(nodes)-1] != last {
		nodes = slices.Concat(nodes, []string{last})
	}
	return nodes, err
}

// boxAt returns the box that has a prefix behind it, and that is the given node or
// adjacent to it. A prefix that is behind no box belongs to the Internet, so any box
// may have it.
func (c *Controller) boxAt(node string, prefix netip.Prefix) (string, error) {
	var owners, near []string
	longest := -1
	for _, n := range c.current.Nodes {
		for _, p := range n.Prefixes {
			if p.Bits() > prefix.Bits() || !p.Contains(prefix.Addr()) || p.Bits() < longest {
				continue
			} else if p.Bits() > longest {
				owners, longest = nil, p.Bits()
			}
			owners = append(owners, n.Name)
		}
	}
	for _, box := range c.current.Boxes() {
		adjacent := !c.survey.members[node].Box && slices.ContainsFunc(c.current.Links, func(l topology.Link) bool { return l.Joins(box, node) })
		if (box == node || adjacent) && (owners == nil || slices.Contains(owners, box)) {
			near = append(near, box)
		}
	}
	switch {
	case len(near) == 1:
		return near[0], nil
	case len(near) > 1:
		return "", fmt.Errorf("%s could be behind %s; add the one you mean to --via", prefix, strings.Join(near, " or "))
	case owners != nil:
		return "", fmt.Errorf("%s is behind %s, which is not adjacent to %s", prefix, strings.Join(owners, " and "), node)
	}
	return "", fmt.Errorf("no box is adjacent to %s, so a path cannot end there", node)
}

// checkTogether refuses a rule that conflicts with the others, either at its own start
// or when another starts while it lasts.
func (c *Controller) checkTogether(rule topology.Rule, all []topology.Rule) error {
	if rule.Kind == topology.Pin {
		alike := slices.DeleteFunc(slices.Clone(all), func(r topology.Rule) bool { return !r.Joins(rule.Nodes[0], rule.Nodes[len(rule.Nodes)-1]) })
		if len(alike) > topology.MaxPins {
			return fmt.Errorf("there may be %d pins from one box to another; remove one, or pin wider prefixes", topology.MaxPins)
		}
		return nil
	}
	others := slices.DeleteFunc(slices.Clone(all), func(r topology.Rule) bool { return r.Subject() == rule.Subject() })
	later := slices.DeleteFunc(slices.Clone(others), func(r topology.Rule) bool {
		return r.Kind != topology.Drain || !r.Scheduled(rule.From) || rule.Over(r.From)
	})
	for _, r := range append([]topology.Rule{rule}, later...) {
		before, after := c.routerAt(others, r.From), c.routerAt(all, r.From)
		for _, from := range c.current.Boxes() {
			for _, to := range c.current.Boxes() {
				if from != to && after.Avoiding(from, to, nil) == nil && before.Avoiding(from, to, nil) != nil {
					return cut(rule, r, from, to)
				}
			}
		}
	}
	return nil
}

func cut(rule, with topology.Rule, from, to string) error {
	when := ""
	if with.Subject() != rule.Subject() {
		when = ", once the " + with.String() + " starts"
	}
	return fmt.Errorf("a %s would cut the fabric%s: %s would have no path to %s", rule, when, from, to)
}

func changes(rule topology.Rule, before, after *topology.Router) []api.Change {
	all := []api.Change{}
	// paths returns the nodes of the paths that the rule's traffic takes.
	paths := func(r *topology.Router, from, to string) [][]string {
		in := r.Between(from, to)
		i := slices.IndexFunc(r.Rules, func(o topology.Rule) bool { return o.Joins(from, to) && o.Subject() == rule.Subject() })
		if i >= 0 {
			if p, err := r.Pinned(r.Rules[i]); err == nil {
				in = []topology.Path{p}
			}
		}
		nodes := [][]string{}
		for _, p := range in {
			nodes = append(nodes, p.Nodes)
		}
		return nodes
	}
	for _, from := range before.Boxes() {
		for _, to := range before.Boxes() {
			if from == to || rule.Kind == topology.Pin && !rule.Joins(from, to) {
				continue
			}
			change := api.Change{Pair: api.Pair{From: from, To: to}, Before: paths(before, from, to), After: paths(after, from, to)}
			if !slices.EqualFunc(change.Before, change.After, slices.Equal) {
				all = append(all, change)
			}
		}
	}
	return all
}

package topology

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/schedule"
)

// The kinds of rule.
const (
	Drain = "drain"
	Pin   = "pin"
)

// Rule is an operator's drain or pin. Its JSON is both the stored format and
// part of a map.
type Rule struct {
	Kind string `json:"kind"`
	// Nodes is a drained relay, the two ends of a drained link in order of name,
	// or a pin's path from box to box.
	Nodes       []string     `json:"nodes"`
	Source      netip.Prefix `json:"source,omitzero"`
	Destination netip.Prefix `json:"destination,omitzero"`
	schedule.Period
}

// Subject names what the rule is about.
func (r Rule) Subject() string {
	switch {
	case r.Kind == Pin:
		return fmt.Sprintf("traffic from %s to %s", r.Source, r.Destination)
	case len(r.Nodes) == 1:
		return "relay " + r.Nodes[0]
	}
	return "the link between " + strings.Join(r.Nodes, " and ")
}

// Replaces reports whether two rules are about the same thing.
func (r Rule) Replaces(o Rule) bool { return r.Subject() == o.Subject() }

func (r Rule) String() string {
	if r.Kind == Pin {
		return fmt.Sprintf("pin of %s via %s", r.Subject(), strings.Join(r.Nodes, ","))
	}
	return "drain of " + r.Subject()
}

// Drains reports whether the rule takes a link out of use.
func (r Rule) Drains(l Link) bool {
	switch {
	case r.Kind != Drain:
		return false
	case len(r.Nodes) == 1:
		return l.A.Node == r.Nodes[0] || l.B.Node == r.Nodes[0]
	}
	return len(r.Nodes) == 2 && l.Joins(r.Nodes[0], r.Nodes[1])
}

// Joins reports whether the rule is a pin from one box to another.
func (r Rule) Joins(from, to string) bool {
	return r.Kind == Pin && len(r.Nodes) > 1 && r.Nodes[0] == from && r.Nodes[len(r.Nodes)-1] == to && r.Check() == nil
}

// Check returns an error for a rule that is invalid on any map.
func (r Rule) Check() error {
	for i, name := range r.Nodes {
		if slices.Contains(r.Nodes[:i], name) {
			return fmt.Errorf("%s is named twice", name)
		}
	}
	switch {
	case r.Kind == Drain && (len(r.Nodes) < 1 || len(r.Nodes) > 2):
		return errors.New("a drain names a relay, or the two ends of a link")
	case r.Kind == Drain:
		return nil
	case r.Kind != Pin:
		return fmt.Errorf("%q is neither a drain nor a pin", r.Kind)
	case len(r.Nodes) < 2:
		return errors.New("a pin's path goes from one box to another")
	case !r.Source.IsValid() || !r.Destination.IsValid() || r.Source != r.Source.Masked() || r.Destination != r.Destination.Masked():
		return errors.New("a pin takes two prefixes without host bits")
	case r.Source.Addr().Is4() != r.Destination.Addr().Is4():
		return fmt.Errorf("%s and %s are of different families", r.Source, r.Destination)
	}
	return nil
}

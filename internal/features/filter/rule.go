package filter

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strconv"

	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/features/filter/flowspec"
	"github.com/asnfwd/asnfwd/internal/human"
)

// The states of a rule.
const (
	active      = "active"
	unsupported = "unsupported"
	invalid     = "invalid"
)

// rule is a rule of the configuration or of FlowSpec. It does not change once it is in a list.
type rule struct {
	acl.Rule
	text, source string
	// reason says why the state is not active.
	state, reason string
	// to is nil unless the rule is only for these destinations.
	to []netip.Prefix
	// route and order are set for FlowSpec.
	route route
	order string
}

// rate is empty unless the rule is a limit.
func (r *rule) rate() string {
	switch {
	case r.Action != acl.Limit:
		return ""
	case r.PerPacket:
		return strconv.FormatFloat(r.Rate, 'f', -1, 32) + " pps"
	}
	return human.Scaled(r.Rate, "bit/s")
}

// refused returns a copy that is not active.
func (r rule) refused(state string, why error) *rule {
	r.state, r.reason = state, why.Error()
	return &r
}

// route is a FlowSpec route as it is sent to boxes, and stored. Each box parses it for itself.
type route struct {
	Source netip.Addr `json:"source"`
	IPv6   bool       `json:"ipv6,omitempty"`
	NLRI   []byte     `json:"nlri"`
	// Actions and IPv6Actions are its extended communities of 8 and of 20 bytes.
	Actions     []byte `json:"actions,omitempty"`
	IPv6Actions []byte `json:"ipv6_actions,omitempty"`
}

func (r route) id() string {
	return fmt.Sprintf("%s %t %x %x %x", r.Source, r.IPv6, r.NLRI, r.Actions, r.IPv6Actions)
}

func (r route) parse() *rule {
	match, malformed := flowspec.Parse(r.NLRI, r.IPv6)
	action, err := flowspec.Action(r.Actions, r.IPv6Actions)
	action.ID, action.Clauses = r.id(), match.Clauses
	parsed := &rule{Rule: action, text: match.Text, source: r.Source.String(), state: active, route: r, order: fmt.Sprint(r.IPv6) + match.Order}
	if match.To.IsValid() {
		parsed.to = []netip.Prefix{match.To}
	}
	switch {
	case malformed != nil:
		parsed.text = fmt.Sprintf("NLRI %.64x", r.NLRI)
		return parsed.refused(invalid, malformed)
	case err != nil:
		return parsed.refused(unsupported, err)
	}
	return parsed
}

// inOrder sorts FlowSpec rules by precedence, and removes repeats. Of rules that
// match alike, a drop comes first and then a limit, so that every box chooses the same.
func inOrder(rules []*rule) []*rule {
	severity := [...]int{acl.Drop: 0, acl.Limit: 1, acl.Accept: 2}
	slices.SortFunc(rules, func(a, b *rule) int {
		if a.order != b.order {
			return cmp.Compare(a.order, b.order)
		}
		return cmp.Or(cmp.Compare(severity[a.Action], severity[b.Action]), cmp.Compare(a.ID, b.ID), cmp.Compare(a.state, b.state))
	})
	return slices.CompactFunc(rules, func(a, b *rule) bool { return a.ID == b.ID })
}

var errNoRoom = fmt.Errorf("there is no room for it: a box takes up to %s rules, and fewer if they are long", human.Number(acl.MaxRules))

// fit refuses the rules that exceed a number or a size. Those that were active
// before keep their places.
func fit(rules, before []*rule, count, size int) {
	wasActive := make(map[string]bool, len(before))
	for _, r := range before {
		wasActive[r.ID] = r.state == active
	}
	for _, old := range []bool{true, false} {
		for i, r := range rules {
			switch {
			case r.state != active || wasActive[r.ID] != old:
			case count > 0 && r.Size() <= size:
				count, size = count-1, size-r.Size()
			default:
				rules[i] = r.refused(unsupported, errNoRoom)
			}
		}
	}
}

var everywhere = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}

// destinations returns the prefixes to which some rules may drop packets, in order.
func destinations(rules []*rule) (prefixes []netip.Prefix) {
	for _, r := range rules {
		switch {
		case r.state != active || r.Action == acl.Accept:
		case r.to != nil:
			prefixes = append(prefixes, r.to...)
		case r.route.IPv6:
			prefixes = append(prefixes, everywhere[1])
		case r.route.Source.IsValid():
			prefixes = append(prefixes, everywhere[0])
		default:
			prefixes = append(prefixes, everywhere...)
		}
	}
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	return slices.Compact(prefixes)
}

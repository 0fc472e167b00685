// Package steering holds the operator's drains and pins, and the balancer's moves.
package steering

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/schedule"
	"github.com/asnfwd/asnfwd/internal/statefile"
)

// The kinds of rule.
const (
	Drain   = "drain"
	Pin     = "pin"
	Balance = "balance"
)

// Rule drains Exit, or sends Prefix or Origin by it. Its JSON is both the
// stored format and part of what boxes are sent.
type Rule struct {
	Kind   string       `json:"kind"`
	Exit   netip.Addr   `json:"exit"`
	Prefix netip.Prefix `json:"prefix,omitzero"`
	Origin uint32       `json:"origin,omitzero"`
	// Neighbor is set on the drain of a neighboring AS. That is stored as one rule for
	// each exit that led to the AS when it was drained, so a release that does not know
	// this field keeps those exits drained. Boxes are sent plain drains of exits.
	Neighbor uint32 `json:"neighbor,omitzero"`
	schedule.Period
}

// Replaces reports whether two rules are about the same thing. An origin's
// prefixes in the two address families are different things.
func (r Rule) Replaces(o Rule) bool {
	if r.Neighbor != 0 || o.Neighbor != 0 {
		return r.Neighbor == o.Neighbor
	}
	sameFamily := r.Exit.BitLen() == o.Exit.BitLen() || !r.Exit.IsValid() || !o.Exit.IsValid()
	return sameFamily && r.Kind == o.Kind && r.Prefix == o.Prefix && r.Origin == o.Origin && (r.Kind != Drain || r.Exit == o.Exit)
}

// Subject names what the rule is about.
func (r Rule) Subject() string {
	switch {
	case r.Neighbor != 0:
		return fmt.Sprintf("AS %d", r.Neighbor)
	case r.Kind == Drain:
		return "exit " + r.Exit.String()
	case r.Prefix.IsValid():
		return r.Prefix.String()
	}
	return fmt.Sprintf("AS %d", r.Origin)
}

func (r Rule) String() string {
	if r.Kind == Drain {
		return "drain of " + r.Subject()
	}
	return fmt.Sprintf("%s of %s via %s", r.Kind, r.Subject(), r.Exit)
}

// Check says what is wrong with an operator's rule.
func (r Rule) Check() error {
	switch {
	case r.Kind != Drain && r.Kind != Pin:
		return fmt.Errorf("%q is neither a drain nor a pin", r.Kind)
	case !r.Exit.IsValid() || r.Exit.Is4In6() || r.Exit.Zone() != "":
		return errors.New("the exit must be an IPv4 or IPv6 address")
	case r.Kind == Pin && r.Neighbor != 0:
		return errors.New("only a drain can be of a neighboring AS")
	case r.Kind == Pin && r.Prefix.IsValid() == (r.Origin != 0):
		return errors.New("a pin takes either a prefix or an AS number")
	case r.Prefix != r.Prefix.Masked():
		return fmt.Errorf("%s has host bits set", r.Prefix)
	case r.Prefix.IsValid() && r.Prefix.Addr().BitLen() != r.Exit.BitLen():
		return fmt.Errorf("%s cannot leave by %s, which is of the other address family", r.Prefix, r.Exit)
	}
	return nil
}

// Compare orders rules by kind and subject, the operator's before the balancer's.
func Compare(a, b Rule) int {
	return cmp.Or(cmp.Compare(b.Kind, a.Kind), a.Prefix.Compare(b.Prefix), cmp.Compare(a.Origin, b.Origin),
		a.Exit.Compare(b.Exit), a.From.Compare(b.From))
}

// Effect returns what rules in force and exits that are down do to the table of a
// range. Where two rules pin the same thing, the first wins.
func Effect(of fib.Range, rules []Rule, down []netip.Addr, failed map[netip.Addr]bool) fib.Steering {
	s := fib.Steering{
		Failed: failed,
		Down:   map[netip.Addr]bool{}, Drained: map[netip.Addr]bool{},
		PrefixPins: map[netip.Prefix]netip.Addr{}, OriginPins: map[uint32]netip.Addr{},
	}
	for _, e := range down {
		s.Down[e] = true
	}
	for _, r := range rules {
		switch {
		case !of.Serves(r.Exit):
		case r.Kind == Drain:
			s.Drained[r.Exit] = true
		case r.Prefix.IsValid():
			s.PrefixPins[r.Prefix] = cmp.Or(s.PrefixPins[r.Prefix], r.Exit)
		case r.Origin != 0:
			s.OriginPins[r.Origin] = cmp.Or(s.OriginPins[r.Origin], r.Exit)
		}
	}
	return s
}

const fileName = "steering.json"

// Open returns the drains and pins that are stored in a directory.
func Open(dir string, log *slog.Logger) *schedule.Book[Rule] {
	return schedule.Open[Rule](dir, statefile.Format{Name: fileName, Version: 1, Loss: "its drains and pins are not in force"}, log)
}

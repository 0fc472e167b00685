package routeserver

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/routeserver/steering"
)

// Rules returns the operator's rules, scheduled ones too, and the balancer's moves.
func (s *Server) Rules() []steering.Rule { return s.withMoves(slices.Clone(s.rules)) }

func (s *Server) expireRules(now time.Time) {
	before := len(s.rules)
	s.rules = slices.DeleteFunc(s.rules, func(r steering.Rule) bool {
		if r.Over(now) {
			s.log.Info("steering has expired", "rule", r.String())
		}
		return r.Over(now)
	})
	if len(s.rules) < before {
		// If this fails, the stored rule still says that it is over.
		if err := s.store.Save(s.rules); err != nil {
			s.log.Warn("could not tidy the stored steering", "error", err)
		}
	}
}

// Steer carries out an operator's request, or says what it would do. The change
// is stored before it takes effect.
func (s *Server) Steer(req control.SteerRequest, now time.Time) (control.SteerResult, error) {
	rule, next, err := s.edit(req, now)
	if err != nil {
		return control.SteerResult{}, err
	}
	// A scheduled rule is judged as if it started now.
	judged := s.inForce(next, now)
	if rule.Scheduled(now) && slices.Contains(next, rule) {
		judged = append([]steering.Rule{rule}, judged...)
	}
	// A stored rule can be of a family that has since been turned off.
	table := cmp.Or(s.familyOf(rule.Exit), s.families[0]).table
	effect := steering.Effect(table.Range(), judged, s.advice.Down)
	moves, stuck := table.Preview(effect)
	result := control.SteerResult{
		DryRun: req.DryRun, Rule: steering.Describe([]steering.Rule{rule}, effect, table, now)[0],
		Moves: []control.Move{}, StayingExamples: []netip.Prefix{},
	}
	for _, m := range moves {
		result.Moves = append(result.Moves, control.Move(m))
	}
	switch {
	case req.Action == steering.Drain:
		// To end up on another drained exit is no alternative either.
		for _, m := range append(stuck, moves...) {
			if m.From == rule.Exit && (!m.To.IsValid() || effect.Drained[m.To]) {
				result.Staying += m.Prefixes
				result.StayingExamples = append(result.StayingExamples, m.Examples...)
			}
		}
		if result.Staying > 0 && !req.Force && !req.DryRun {
			return result, noAlternative(rule.Exit, result)
		}
	case req.Action == steering.Pin && rule.Origin != 0:
		reach := table.Reach(rule.Origin)[rule.Origin]
		result.Staying = reach.Prefixes - reach.ByExit[rule.Exit]
	}
	if req.DryRun {
		return result, nil
	}
	if err := s.store.Save(next); err != nil {
		return result, err
	}
	s.rules = next
	s.log.Info("steering changed", "action", req.Action, "rule", rule.String())
	s.advise(now)
	return result, nil
}

func noAlternative(exit netip.Addr, r control.SteerResult) error {
	examples := make([]string, len(r.StayingExamples))
	for i, p := range r.StayingExamples {
		examples[i] = p.String()
	}
	subject := fmt.Sprintf("%d prefixes have", r.Staying)
	if r.Staying == 1 {
		subject = "1 prefix has"
	}
	return fmt.Errorf("%s no other exit than %s, such as %s; use --force to drain the rest", subject, exit, strings.Join(examples, ", "))
}

// edit returns the rule that a request is about, and the rules as they would be.
func (s *Server) edit(req control.SteerRequest, now time.Time) (rule steering.Rule, next []steering.Rule, err error) {
	kind, undo := strings.CutPrefix(req.Action, "un")
	rule = steering.Rule{Kind: kind, Exit: req.Exit}
	if kind == steering.Pin {
		rule.Prefix, rule.Origin = req.Prefix, req.Origin
	}
	// without leaves out the subject's rules that start when one does, or that
	// have started as it has. What is scheduled for another time stays.
	without := func(one steering.Rule) []steering.Rule {
		return slices.DeleteFunc(slices.Clone(s.rules), func(r steering.Rule) bool {
			return r.Replaces(one) && (r.From.Equal(one.From) || !r.Scheduled(now) && !one.Scheduled(now))
		})
	}
	if undo {
		all := slices.DeleteFunc(slices.Clone(s.rules), func(r steering.Rule) bool { return !r.Replaces(rule) })
		if len(all) == 0 {
			return rule, nil, fmt.Errorf("%s has no %s; `asnfwd status` lists what there is", rule.Subject(), kind)
		}
		rule = slices.MinFunc(all, func(a, b steering.Rule) int { return a.From.Compare(b.From) })
		// An origin can have a pin in each family, and the request names neither.
		undone := rule
		undone.Exit = req.Exit
		return rule, without(undone), nil
	}

	start := now
	if req.At.After(now) {
		start = req.At
	}
	if rule.From = start.UTC(); req.For != 0 {
		rule.Until = rule.From.Add(req.For)
	}
	switch err = rule.Check(); {
	case err != nil:
	case req.For < 0:
		err = errors.New("the duration must be positive")
	case s.familyOf(rule.Exit) == nil:
		err = fmt.Errorf("%s is an IPv6 exit, and IPv6 is off; set locator_prefix6", rule.Exit)
	case !s.familyOf(rule.Exit).bgp.Complete():
		err = errors.New("the feeds are not complete yet; try again when `asnfwd status` says ready")
	default:
		err = checkOffered(s.familyOf(rule.Exit).table, rule)
	}
	next = append(without(rule), rule)
	slices.SortFunc(next, steering.Compare)
	return rule, next, err
}

func checkOffered(table *fib.Table, r steering.Rule) error {
	switch {
	case !table.Offered(r.Exit):
		return fmt.Errorf("%s offers no route, so it is not an exit; `asnfwd exits` lists them", r.Exit)
	case r.Prefix.IsValid():
		e, ok := table.Learnt(r.Prefix)
		switch {
		case !ok:
			return fmt.Errorf("there is no route to %s", r.Prefix)
		case e.Prefix != r.Prefix:
			return fmt.Errorf("%s is not a prefix of the table; pin %s, which covers it", r.Prefix, e.Prefix)
		case e.Discard:
			return fmt.Errorf("%s is discarded, and has no exit", r.Prefix)
		case e.Native:
			return fmt.Errorf("%s is one of our own prefixes, and has no exit", r.Prefix)
		case !slices.ContainsFunc(e.Offers, func(o fib.Offer) bool { return o.Exit == r.Exit }):
			return fmt.Errorf("%s offers no route to %s; `asnfwd lookup %s` shows its exits", r.Exit, r.Prefix, r.Prefix.Addr())
		}
	case r.Origin != 0:
		if reach := table.Reach(r.Origin)[r.Origin]; reach.Prefixes == 0 {
			return fmt.Errorf("AS %d is the origin of no prefix", r.Origin)
		} else if reach.ByExit[r.Exit] == 0 {
			return fmt.Errorf("%s offers no route to any prefix of AS %d; `asnfwd lookup` shows a prefix's exits", r.Exit, r.Origin)
		}
	}
	return nil
}

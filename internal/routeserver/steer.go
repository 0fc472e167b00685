package routeserver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/routeserver/steering"
	"github.com/asnfwd/asnfwd/internal/schedule"
)

var errIncomplete = errors.New("the feeds are not complete yet; try again when `asnfwd status` says ready")

// Rules returns the operator's rules, scheduled ones too, and the balancer's moves.
func (s *Server) Rules() []steering.Rule { return s.withMoves(s.withPresentExits(s.rules.Rules())) }

// Steer carries out an operator's request, or says what it would do. The change is
// stored before it takes effect, so Steer must not be called from the loop; do is
// its way there.
func (s *Server) Steer(ctx context.Context, do func(context.Context, func()) error, req control.SteerRequest) (result control.SteerResult, err error) {
	err = s.rules.Change(ctx, do, func() (*schedule.Edit[steering.Rule], error) {
		now := time.Now()
		rule, next, err := s.edit(req, now)
		if err == nil {
			result, err = s.preview(req, rule, next, now)
		}
		if err != nil || req.DryRun {
			return nil, err
		}
		return &schedule.Edit[steering.Rule]{Rules: next, Applied: func() {
			s.log.Info("steering changed", "action", req.Action, "rule", rule.String())
			s.publishSteering(time.Now())
		}}, nil
	})
	return result, err
}

// preview says what would move under the next rules, and refuses a drain that
// would strand prefixes.
func (s *Server) preview(req control.SteerRequest, rule steering.Rule, next []steering.Rule, now time.Time) (control.SteerResult, error) {
	// A scheduled rule is judged as if it started now.
	judged := s.inForce(next, now)
	if rule.Scheduled(now) && req.Action == rule.Kind {
		judged = append(s.withPresentExits([]steering.Rule{rule}), judged...)
	}
	result := control.SteerResult{DryRun: req.DryRun, Moves: []control.Move{}, StayingExamples: []netip.Prefix{}}
	// A stored rule can be of a family that has since been turned off.
	families, exits := []*family{cmp.Or(s.familyOf(rule.Exit), s.families[0])}, []netip.Addr{rule.Exit}
	if rule.Neighbor != 0 {
		families, exits, rule.Exit = s.families, s.exitsToward(rule.Neighbor), netip.Addr{}
		result.Exits = exits
	}
	for _, f := range families {
		effect := steering.Effect(f.table.Range(), judged, s.steering.Down, s.failed)
		moves, stuck := f.table.Preview(effect)
		result.Rule = steering.Describe([]steering.Rule{rule}, effect, f.table, now)[0]
		for _, m := range moves {
			result.Moves = append(result.Moves, control.Move(m))
		}
		// To end up on another drained exit is no alternative either.
		for _, m := range append(stuck, moves...) {
			if req.Action == steering.Drain && slices.Contains(exits, m.From) && (!m.To.IsValid() || effect.Drained[m.To]) {
				result.Staying += m.Prefixes
				result.StayingExamples = append(result.StayingExamples, m.Examples...)
			}
		}
	}
	if result.Staying > 0 && !req.Force && !req.DryRun {
		return result, noAlternative(rule, result)
	}
	if req.Action == steering.Pin && rule.Origin != 0 {
		reach := families[0].table.Reach(rule.Origin)[rule.Origin]
		result.Staying = reach.Prefixes - reach.ByExit[rule.Exit]
	}
	return result, nil
}

func noAlternative(drain steering.Rule, r control.SteerResult) error {
	exit := drain.Exit.String()
	if drain.Neighbor != 0 {
		exit = "those toward " + drain.Subject()
	}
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
	switch kind {
	case steering.Pin:
		rule.Prefix, rule.Origin = req.Prefix, req.Origin
	case steering.Drain:
		rule.Neighbor = req.Neighbor
	}
	if undo {
		earliest, found := s.rules.Earliest(rule)
		if !found {
			return rule, nil, s.nothingToUndo(rule)
		}
		// An origin can have a pin in each family, and the request names neither.
		undone := earliest
		undone.Exit = req.Exit
		return earliest, s.rules.Without(undone, now), nil
	}

	rule.Period, err = schedule.NewPeriod(req.At, req.For, now)
	if err == nil && rule.Neighbor != 0 {
		next, err = s.drainNeighbor(rule, req.Force, now)
		return rule, next, err
	}
	err = cmp.Or(rule.Check(), err)
	switch {
	case err != nil:
	case s.familyOf(rule.Exit) == nil:
		err = fmt.Errorf("%s is an IPv6 exit, and IPv6 is off; set locator_prefix6", rule.Exit)
	case !s.familyOf(rule.Exit).bgp.Complete():
		err = errIncomplete
	default:
		err = checkOffered(s.familyOf(rule.Exit).table, rule)
	}
	next = append(s.rules.Without(rule, now), rule)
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
		reach := table.Reach(r.Origin)[r.Origin]
		if reach.Prefixes == 0 {
			return fmt.Errorf("AS %d is the origin of no prefix", r.Origin)
		} else if reach.ByExit[r.Exit] == 0 {
			return fmt.Errorf("%s offers no route to any prefix of AS %d; `asnfwd lookup` shows a prefix's exits", r.Exit, r.Origin)
		}
	}
	return nil
}

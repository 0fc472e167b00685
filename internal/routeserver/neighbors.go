package routeserver

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/routeserver/steering"
)

// noExit is stored in the drain of an AS that had no exit, since format 1 wants an
// address in every rule.
var noExit = netip.IPv4Unspecified()

// exitsToward returns the exits that offer a route from a neighboring AS, in order.
func (s *Server) exitsToward(asn uint32) []netip.Addr {
	exits := []netip.Addr{}
	for _, f := range s.families {
		exits = append(exits, f.bgp.Table().ExitsToward(asn)...)
	}
	slices.SortFunc(exits, netip.Addr.Compare)
	return exits
}

// drainNeighbor returns the stored rules as they would be with the drain of an AS.
func (s *Server) drainNeighbor(drain steering.Rule, force bool, now time.Time) ([]steering.Rule, error) {
	exits := s.exitsToward(drain.Neighbor)
	switch {
	case !s.speaker.Complete():
		return nil, errIncomplete
	case len(exits) == 0 && !force:
		return nil, fmt.Errorf("no exit leads to %s, since no Internet route's path begins with it; use --force to drain its exits when they appear", drain.Subject())
	case len(exits) == 0:
		exits = append(exits, noExit)
	}
	next := s.rules.Without(drain, now)
	for _, exit := range exits {
		drain.Exit = exit
		next = append(next, drain)
	}
	slices.SortFunc(next, steering.Compare)
	return next, nil
}

// withPresentExits replaces each stored drain of an AS by one rule for every exit
// that leads there now, or by one without an exit if none does. Until the feeds are
// complete the stored exits count too, so that a restart undrains nothing.
func (s *Server) withPresentExits(stored []steering.Rule) (rules []steering.Rule) {
	var drains []steering.Rule
	exits := map[steering.Rule][]netip.Addr{}
	for _, r := range stored {
		if r.Neighbor == 0 {
			rules = append(rules, r)
			continue
		}
		storedExit := r.Exit
		r.Exit = netip.Addr{}
		if exits[r] == nil {
			drains, exits[r] = append(drains, r), s.exitsToward(r.Neighbor)
		}
		if !s.speaker.Complete() && storedExit != noExit && !slices.Contains(exits[r], storedExit) {
			exits[r] = append(exits[r], storedExit)
		}
	}
	for _, drain := range drains {
		if len(exits[drain]) == 0 {
			rules = append(rules, drain)
		}
		for _, exit := range exits[drain] {
			drain.Exit = exit
			rules = append(rules, drain)
		}
	}
	return rules
}

// asExitDrains turns the drains of ASes into the drains of exits that boxes of every
// release know. An exit that is drained for several reasons gets one rule.
func asExitDrains(rules []steering.Rule) (plain []steering.Rule) {
	for _, r := range rules {
		ofNeighbor := r.Neighbor != 0
		r.Neighbor = 0
		if !ofNeighbor || r.Exit.IsValid() && !slices.ContainsFunc(plain, r.Replaces) {
			plain = append(plain, r)
		}
	}
	return plain
}

// followNeighbors drains a new exit of a drained AS before a box gets its first route.
func (s *Server) followNeighbors(now time.Time) {
	var version uint64
	for _, f := range s.families {
		version += f.bgp.Table().NeighborsVersion()
	}
	if version == s.neighborsVersion {
		return
	}
	s.neighborsVersion = version
	if slices.ContainsFunc(s.rules.Rules(), func(r steering.Rule) bool { return r.Neighbor != 0 }) {
		s.publishSteering(now)
	}
}

// nothingToUndo is the error for an undo that matches no rule.
func (s *Server) nothingToUndo(rule steering.Rule) error {
	for _, r := range s.withPresentExits(s.rules.Rules()) {
		if r.Neighbor != 0 && rule.Kind == steering.Drain && rule.Neighbor == 0 && r.Exit == rule.Exit {
			return fmt.Errorf("%s is drained with all of %s; end that with `asnfwd undrain AS%d`", rule.Subject(), r.Subject(), r.Neighbor)
		}
	}
	return fmt.Errorf("%s has no %s; `asnfwd status` lists what there is", rule.Subject(), rule.Kind)
}

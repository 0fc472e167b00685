package nexthop

import (
	"net/netip"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/rib"
)

var hop = netip.MustParseAddr("192.0.2.1")

func seeing(sights ...Sight) (answers []Answer) {
	for _, s := range sights {
		answers = append(answers, Answer{Hops: map[netip.Addr]Sight{hop: s}})
	}
	return answers
}

func TestVerdicts(t *testing.T) {
	none, lost, subnet := Sight{}, Sight{Lost: true}, Sight{Bits: 24}
	host, aggregate := Sight{Bits: 32, Discard: true}, Sight{Bits: 16, Discard: true}
	down, yes := map[netip.Addr]bool{hop: false}, func(netip.Addr) bool { return true }
	for name, c := range map[string]struct {
		Evidence
		before, want rib.Verdict
	}{
		"no boxes":                          {Evidence{}, 0, rib.Reachable},
		"one box has a route":               {Evidence{Answers: seeing(none, subnet)}, rib.Unseen, rib.Reachable},
		"none has":                          {Evidence{Answers: seeing(none, none)}, 0, rib.Unseen},
		"none has, and one runs the IGP":    {Evidence{Answers: []Answer{{Hops: seeing(none)[0].Hops, IGP: true}}}, 0, rib.Unresolved},
		"a box has yet to connect":          {Evidence{Answers: seeing(none), Awaited: true}, 0, rib.Reachable},
		"a box has yet to answer":           {Evidence{Answers: append(seeing(aggregate), Answer{})}, 0, rib.Reachable},
		"a verdict outlasts that":           {Evidence{Answers: seeing(none), Awaited: true}, rib.Unseen, rib.Unseen},
		"a box cannot answer":               {Evidence{Answers: seeing(none), Blind: true}, rib.Unseen, rib.Reachable},
		"it is a neighbor":                  {Evidence{Answers: seeing(none), Vouches: yes}, 0, rib.Reachable},
		"a neighbor whose link is gone":     {Evidence{Answers: seeing(lost), Vouches: yes}, 0, rib.Unseen},
		"its box is dead":                   {Evidence{Answers: seeing(none), Exits: down}, 0, rib.Reachable},
		"a host discard on one box":         {Evidence{Answers: seeing(subnet, host), Blind: true}, 0, rib.Discarding},
		"a discard under a longer route":    {Evidence{Answers: seeing(aggregate, subnet)}, 0, rib.Reachable},
		"a discard over a shorter route":    {Evidence{Answers: seeing(aggregate, Sight{Bits: 8})}, 0, rib.Discarding},
		"an exit falls under the aggregate": {Evidence{Answers: seeing(Sight{Bits: 16, Discard: true, Lost: true}), Exits: down}, 0, rib.Unseen},
	} {
		if got := c.judge(hop, rib.HopState{Verdict: c.before}).Verdict; got != c.want {
			t.Errorf("%s: verdict %d, want %d", name, got, c.want)
		}
	}
}

func TestALookoutSpeaksOnlyOfChanges(t *testing.T) {
	var l Lookout
	now := time.Unix(1e9, 0)
	l.Ask(netip.Addr{}, []netip.Addr{hop})
	for i, step := range []struct {
		kernel, want Sight
		news         bool
	}{
		{Sight{}, Sight{}, true},
		{Sight{}, Sight{}, false},
		{Sight{Bits: 24}, Sight{Bits: 24}, true},
		{Sight{}, Sight{Lost: true}, true},
		{Sight{}, Sight{Lost: true}, false},
		{Sight{Bits: 24}, Sight{Bits: 24}, true},
	} {
		now = now.Add(time.Second)
		if got, news := l.Look(now, func(netip.Addr) (Sight, bool) { return step.kernel, false }); got.Hops[hop] != step.want || news != step.news {
			t.Errorf("step %d: %+v, news %v", i, got, news)
		}
	}
}

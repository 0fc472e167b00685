package nexthop

import (
	"net/netip"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/rib"
)

var hop = netip.MustParseAddr("192.0.2.1")

func seeing(sights ...Route) (answers []Reply) {
	for _, s := range sights {
		answers = append(answers, Reply{Hops: map[netip.Addr]Route{hop: s}})
	}
	return answers
}

func TestVerdicts(t *testing.T) {
	none, lost, subnet := Route{}, Route{Lost: true}, Route{Bits: 24}
	host, aggregate := Route{Bits: 32, Discard: true}, Route{Bits: 16, Discard: true}
	down, yes := map[netip.Addr]bool{hop: false}, func(netip.Addr) bool { return true }
	for name, c := range map[string]struct {
		Evidence
		before, want rib.Verdict
	}{
		"no boxes":                          {Evidence{}, 0, rib.Reachable},
		"one box has a route":               {Evidence{Replies: seeing(none, subnet)}, rib.Unseen, rib.Reachable},
		"none has":                          {Evidence{Replies: seeing(none, none)}, 0, rib.Unseen},
		"none has, and one runs the IGP":    {Evidence{Replies: []Reply{{Hops: seeing(none)[0].Hops, IGP: true}}}, 0, rib.Unresolved},
		"a box has yet to connect":          {Evidence{Replies: seeing(none), Awaited: true}, 0, rib.Reachable},
		"a box has yet to reply":            {Evidence{Replies: append(seeing(aggregate), Reply{})}, 0, rib.Reachable},
		"a verdict outlasts that":           {Evidence{Replies: seeing(none), Awaited: true}, rib.Unseen, rib.Unseen},
		"a box cannot reply":                {Evidence{Replies: seeing(none), Untracked: true}, rib.Unseen, rib.Reachable},
		"it is a neighbor":                  {Evidence{Replies: seeing(none), Vouches: yes}, 0, rib.Reachable},
		"a neighbor whose link is gone":     {Evidence{Replies: seeing(lost), Vouches: yes}, 0, rib.Unseen},
		"its box is dead":                   {Evidence{Replies: seeing(none), Exits: down}, 0, rib.Reachable},
		"a host discard on one box":         {Evidence{Replies: seeing(subnet, host), Untracked: true}, 0, rib.Discarding},
		"a discard under a longer route":    {Evidence{Replies: seeing(aggregate, subnet)}, 0, rib.Reachable},
		"a discard over a shorter route":    {Evidence{Replies: seeing(aggregate, Route{Bits: 8})}, 0, rib.Discarding},
		"an exit falls under the aggregate": {Evidence{Replies: seeing(Route{Bits: 16, Discard: true, Lost: true}), Exits: down}, 0, rib.Unseen},
	} {
		got := c.judge(hop, rib.HopState{Verdict: c.before}).Verdict
		if got != c.want {
			t.Errorf("%s: verdict %d, want %d", name, got, c.want)
		}
	}
}

func TestTheServerRepliesOnlyWithChanges(t *testing.T) {
	var l Server
	now := time.Unix(1e9, 0)
	l.Track(netip.Addr{}, []netip.Addr{hop})
	for i, step := range []struct {
		kernel, want Route
		news         bool
	}{
		{Route{}, Route{}, true},
		{Route{}, Route{}, false},
		{Route{Bits: 24}, Route{Bits: 24}, true},
		{Route{}, Route{Lost: true}, true},
		{Route{}, Route{Lost: true}, false},
		{Route{Bits: 24}, Route{Bits: 24}, true},
	} {
		now = now.Add(time.Second)
		got, news := l.Resolve(now, func(netip.Addr) (Route, bool) { return step.kernel, false })
		if got.Hops[hop] != step.want || news != step.news {
			t.Errorf("step %d: %+v, news %v", i, got, news)
		}
	}
}

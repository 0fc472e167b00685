package rib

import (
	"bytes"
	"cmp"
	"iter"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/compact"
)

// MaxExits is the most exits of one prefix that can tie, and that a neighbor is sent.
const MaxExits = 63

// Fate is what becomes of a packet that follows a path.
type Fate uint8

const (
	// Exit is an Internet route: the packet goes to its next hop, by a locator.
	Exit Fate = iota
	// Native is a route that the core has too: the packet goes plain.
	Native
	// Discard drops the packet.
	Discard
	// Unusable paths take no part in the decision.
	Unusable
)

func (p *Path) fate(interior bool) Fate {
	verdict := p.hop.Verdict
	if p.From.Judged {
		verdict = Reachable
	}
	own := p.Is(Own) && (!p.Is(MayLeave) || !p.hop.isExit())
	switch {
	case p.filtered, own && interior:
		return Unusable
	// The discard route of RFC 7999 is often on the routers only, not on the boxes.
	case p.Is(Discarded), verdict == Discarding, verdict != Reachable && p.Is(blackhole):
		return Discard
	case p.Is(OnlyDiscard), verdict == Unresolved, verdict == Unseen && !own:
		return Unusable
	case own:
		return Native
	}
	return Exit
}

// Ranked returns an entry's learned paths, the best first and the unusable last. The
// slice is valid until the next call.
func (t *Table) Ranked(at uint32) []Path {
	ps := t.ranking[:0]
	med, selected := false, false
	for i := t.entries.Get(at).head; i != 0; i = t.paths.At(i).next &^ filtered {
		p := t.view(t.paths.At(i))
		if p.From.Audience == 0 {
			p.Fate = p.fate(p.Is(Own) && t.IsInterior(t.index.Prefix(at)))
			ps, med, selected = append(ps, p), med || p.r.med != 0, selected || p.Is(Selected)
		}
	}
	t.ranking = ps
	if len(ps) > 1 {
		slices.SortFunc(ps, func(p, q Path) int {
			order, _ := t.decide(&p, &q)
			return order
		})
		if med {
			applyMED(ps)
		}
		if selected {
			moveSelectedFirst(ps)
		}
	}
	return ps
}

// moveSelectedFirst follows the choice of the router that listed the paths,
// which knows IGP costs and settings that its listing does not show.
func moveSelectedFirst(ps []Path) {
	i := slices.IndexFunc(ps, func(p Path) bool { return p.Is(Selected) && p.Fate != Unusable })
	if i > 0 {
		best := ps[i]
		copy(ps[1:], ps[:i])
		ps[0] = best
	}
}

// Unselect removes the class Selected from a prefix's paths.
func (t *Table) Unselect(prefix netip.Prefix) {
	for _, p := range slices.Collect(t.Paths(t.index.Find(prefix))) {
		if t.record(p.Attrs).class&Selected != 0 {
			attrs := t.Attrs(p.Attrs)
			id := t.Intern(p.From, &attrs, t.record(p.Attrs).class&^Selected)
			t.Apply(p.From, prefix, p.ID, id)
			t.Drop(id)
		}
	}
}

// decideBeforeMED is the decision process of RFC 4271 §9.1.2 up to MED, with
// long-lived stale routes last (RFC 9494 §4.4). It also names the rule that decides.
func decideBeforeMED(p, q *Path) (order int, rule string) {
	a, b := p.r, q.r
	switch {
	case (p.Fate == Unusable) != (q.Fate == Unusable):
		return preferTrue(q.Fate == Unusable), "unusable"
	case p.rank() != q.rank():
		return cmp.Compare(p.rank(), q.rank()), "route_server"
	case p.Is(Preferred) != q.Is(Preferred):
		return preferTrue(p.Is(Preferred)), "preferred"
	case p.Is(longLivedStale) != q.Is(longLivedStale):
		return preferTrue(q.Is(longLivedStale)), "long_lived_stale"
	case a.localPref != b.localPref:
		return cmp.Compare(b.localPref, a.localPref), "local_pref"
	case a.length != b.length:
		return cmp.Compare(a.length, b.length), "as_path"
	}
	return cmp.Compare(a.origin, b.origin), "origin"
}

func equalBeforeMED(p, q *Path) bool {
	order, _ := decideBeforeMED(p, q)
	return order == 0
}

// decide is a total order that leaves out MED and a route's age. A customer
// wins a tie, since the core would carry its packets whatever we chose.
func (t *Table) decide(p, q *Path) (order int, rule string) {
	order, rule = decideBeforeMED(p, q)
	if order != 0 {
		return order, rule
	}
	switch live := !p.From.File; {
	case live && (p.Fate == Native) != (q.Fate == Native):
		return preferTrue(p.Fate == Native), "customer"
	case live && p.external() != q.external():
		return preferTrue(p.external()), "ebgp"
	case live && p.r.routerID != q.r.routerID:
		return cmp.Compare(p.r.routerID, q.r.routerID), "router_id"
	case live && p.r.clusters != q.r.clusters:
		return cmp.Compare(p.r.clusters, q.r.clusters), "cluster_list"
	case p.From.Addr != q.From.Addr:
		return p.From.Addr.Compare(q.From.Addr), "neighbor_address"
	case p.hop != q.hop:
		return p.hop.addr.Compare(q.hop.addr), "next_hop_address"
	}
	return cmp.Or(bytes.Compare(t.attrs.Key(uint32(p.Attrs))[afterHop:], t.attrs.Key(uint32(q.Attrs))[afterHop:]), cmp.Compare(p.ID, q.ID)), "path_id"
}

func (p *Path) external() bool { return p.From.External || p.Is(ByEBGP) }

func (p *Path) rank() uint32 {
	if p.From.Ranked {
		return p.ID
	}
	return 1
}

func preferTrue(first bool) int {
	if first {
		return -1
	}
	return 1
}

// beatsOnMED reports whether p wins over q by MED alone. MED is compared only within
// one neighboring AS.
func (p *Path) beatsOnMED(q *Path) bool {
	return p.r.med < q.r.med && p.r.firstAS == q.r.firstAS && equalBeforeMED(p, q)
}

// applyMED moves each path behind those that beat it on MED. MED gives no total order,
// so it is applied after the sort. That keeps the result independent of the order of
// arrival.
func applyMED(ps []Path) {
	for i := range ps {
		for j := i; j < len(ps); j++ {
			p := ps[j]
			if !slices.ContainsFunc(ps[i:], func(q Path) bool { return q.beatsOnMED(&p) }) {
				copy(ps[i+1:], ps[i:j])
				ps[i] = p
				break
			}
		}
	}
}

// Exits returns the best path of each exit among ranked ones, with their ties.
// The slice is valid until the next call.
func (t *Table) Exits(ranked []Path) []Path {
	out := t.byExit[:0]
	// Two paths tie if they are in the same run of paths that are equal before MED, and
	// in the same tier of that run. A path's tier is one more than that of any path that
	// beats it on MED. A run's tiers are numbered from the run's first index.
	run := 0
	for i := range ranked {
		p := &ranked[i]
		if i > 0 && (!equalBeforeMED(&ranked[run], p) || p.beatsOnMED(&ranked[run])) {
			run = i
		}
		p.tier = uint16(run)
		for j := run; j < i && p.r.med != 0; j++ {
			if ranked[j].beatsOnMED(p) {
				p.tier = max(p.tier, ranked[j].tier+1)
			}
		}
		if p.Fate == Exit && !slices.ContainsFunc(out, func(q Path) bool { return q.hop == p.hop }) {
			out = append(out, *p)
		}
	}
	t.byExit = out
	if len(out) > 1 {
		numberTies(out[:min(len(out), MaxExits)])
	}
	return out
}

// numberTies gives tied exits the same Tie. It leaves out the exits toward neighbors
// that exchange locators, which would receive packets for a set locator that they do
// not know.
func numberTies(exits []Path) {
	var last uint8
	for i := range exits {
		p := &exits[i]
		if p.From.Ranked {
			p.Tie = uint8(p.r.class >> tieShift)
			continue
		}
		for j := i + 1; j < len(exits) && p.From.Border == 0; j++ {
			q := &exits[j]
			if q.tier == p.tier && q.From.Border == 0 {
				if p.Tie == 0 {
					last++
					p.Tie = last
				}
				q.Tie = p.Tie
			}
		}
	}
}

// Best returns the path that decides an entry's fate, and all that were ranked.
// What we announce is native, unless it is discarded.
func (t *Table) Best(at uint32) (best Path, ranked []Path) {
	best.Fate = Unusable
	ranked = t.Ranked(at)
	if len(ranked) > 0 {
		best = ranked[0]
	}
	if best.Fate == Discard {
		return best, ranked
	}
	if own, ok := t.Own(at, ToFeeds); ok {
		best, best.Fate = own, Native
	}
	return best, ranked
}

// Route returns what fib needs to know of an entry, valid until the next call.
func (t *Table) Route(at uint32) fib.Route {
	best, ranked := t.Best(at)
	route := fib.Route{Prefix: t.index.Prefix(at), Native: best.Fate == Native, Discard: best.Fate == Discard}
	if best.Fate == Exit {
		t.offers = t.offers[:0]
		for _, p := range t.Exits(ranked) {
			t.offers = append(t.offers, fib.Offer{Origin: p.r.originAS, Exit: p.hop.addr, Border: p.From.Border, Tie: p.Tie})
		}
		route.Offers = t.offers
	}
	return route
}

// Routes yields every prefix's Route in address order, a prefix before those inside it.
func (t *Table) Routes() iter.Seq[fib.Route] {
	return func(yield func(fib.Route) bool) {
		var entries, attrs []uint32
		flush := func() bool {
			t.attrs.Warm(attrs[:min(len(attrs), compact.WarmSize)])
			stopped := slices.ContainsFunc(entries, func(at uint32) bool { return !yield(t.Route(at)) })
			entries, attrs = entries[:0], attrs[:0]
			return !stopped
		}
		for at := range t.index.All() {
			for i := t.entries.Get(at).head; i != 0; i = t.paths.At(i).next &^ filtered {
				attrs = append(attrs, uint32(t.paths.At(i).attrs))
			}
			entries = append(entries, at)
			if len(attrs) >= compact.WarmSize*3/4 && !flush() {
				return
			}
		}
		flush()
	}
}

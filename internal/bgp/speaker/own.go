package speaker

import (
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

func (s *Speaker) setAnnounce(announce []netip.Prefix) {
	if s.self.Role != policy.RouteServer {
		return
	}
	old := s.opts.Announce
	s.opts.Announce, s.self.Announce = announce, policy.NewPrefixes(announce)
	for _, f := range s.families {
		f.setAnnounce(old, announce)
	}
}

func (f *Family) setAnnounce(old, announce []netip.Prefix) {
	t, from, now := f.table, &f.own[rib.ToFeeds], f.s.self.Announce
	ours := t.Intern(from, &wire.Attrs{LocalPref: wire.DefaultLocalPref}, rib.Own)
	defer t.Drop(ours)
	if l, ok := t.Range().Origin(f.s.self.ASN); ok {
		t.Apply(from, hostRoute(l), 0, ours)
	}
	if slices.Equal(old, announce) {
		return
	}
	for _, p := range announce {
		if t.Range().Serves(p.Addr()) {
			t.Apply(from, p.Masked(), 0, ours)
		}
	}
	// Routes inside a prefix that was added or removed must pass import policy again.
	again := map[netip.Addr]bool{}
	before := policy.NewPrefixes(old)
	for at := uint32(1); at <= t.Index().Last(); at++ {
		p := t.Index().Prefix(at)
		if t.Empty(at) || now.Covers(p) == before.Covers(p) || t.IsLocator(p) {
			continue
		}
		t.RemoveIf(at, func(q rib.Path) bool {
			refused := q.From.Audience == 0 && !q.Is(rib.Reflected) && now.Covers(p)
			again[q.From.Addr] = again[q.From.Addr] || refused && q.Is(rib.Own) || q.Is(rib.OnlyDiscard|rib.MayLeave) || t.HopState(q.NextHop()).Verdict != rib.Reachable
			return refused
		})
	}
	opened := false
	for _, p := range old {
		if t.Range().Serves(p.Addr()) && !now.Has(p.Masked()) {
			t.Apply(from, p.Masked(), 0, 0)
			opened = true
		}
	}
	for _, c := range f.s.up {
		if c.channels[f.id] != nil && (again[c.Address] || opened && c.peer.rejected[f.id][policy.RejectOwnPrefix] > 0) {
			f.requestRefresh(c)
		}
	}
}

func hostRoute(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

// TellCore announces a locator to the core, or withdraws it. A set has a path for each
// member in use, and the paths differ only in their next hop. For the initial table,
// changed is the time at which that is published.
//
// A later change gets a lower MED. Routers rank the stale routes of a dead route
// server like live ones (RFC 4724 §4.2), so without the MED they could keep following
// the dead server's last announcement.
func (f *Family) TellCore(r fib.LocatorRoute, changed time.Time) {
	const oldest = 4_000_000_000
	hops := []netip.Addr{r.Exit}
	if r.Set != nil {
		hops = r.Set.Paths
	}
	f.announceLocator(rib.ToCore, r, hops, wire.Attrs{HasMED: true, MED: uint32(oldest - min(max(changed.Unix(), 0), oldest-1))})
}

// TellBoxes announces a locator to the boxes, and an origin locator to the
// neighbors that exchange them too, or withdraws it.
func (f *Family) TellBoxes(r fib.LocatorRoute) {
	f.announceLocator(rib.ToBoxes, r, []netip.Addr{r.Exit}, wire.Attrs{Large: f.s.self.LocatorMarks(r)})
}

// PauseBoxes sends the boxes nothing but locators until a time, so that no
// prefix reaches them before its exit has one.
func (f *Family) PauseBoxes(until time.Time) { f.boxesResume = until }

var noExport = wire.Words(wire.NoExport)

func (f *Family) announceLocator(to rib.Audience, r fib.LocatorRoute, hops []netip.Addr, a wire.Attrs) {
	t, from, prefix := f.table, &f.own[to], hostRoute(r.Locator)
	if !t.Range().Serves(r.Locator) {
		return
	}
	if !r.Exit.IsValid() {
		hops = nil
	}
	var class rib.Class
	a.LocalPref, a.Communities = wire.DefaultLocalPref, noExport
	if r.Set != nil {
		class = rib.SetLocator
	}
	at := t.Index().Hold(prefix)
	if at == 0 {
		return
	}
	defer t.Index().Release(at)
	changed := t.RemoveIf(at, func(p rib.Path) bool { return p.From == from && int(p.ID) >= len(hops) })
	for i, hop := range hops {
		a.NextHop = hop
		id := t.Intern(from, &a, class)
		changed = t.Apply(from, prefix, uint32(i), id) != 0 || changed
		t.Drop(id)
	}
	if changed {
		f.queue(at, true, rib.Passed, func(c *conn) bool { return c.Core == (to == rib.ToCore) })
	}
}

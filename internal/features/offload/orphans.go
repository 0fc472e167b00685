package offload

import (
	"encoding/json"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/features/offload/schedule"
	"github.com/asnfwd/asnfwd/internal/features/offload/view"
)

// orphan is the table that a lost route server left in a router. The router keeps
// it by graceful restart, and nobody corrects it. So each of its routes that becomes
// wrong is outranked by one of ours, for the same prefix and toward the box. That
// takes no room, and stays right when the stale routes go.
type orphan struct {
	announcedTable
	view *view.View
	// checker is nil until our table is whole. Having no budget, it changes just the
	// routes that are wrong, and those that could now be better.
	checker   *schedule.Schedule
	unchecked []netip.Prefix
	// toExit are the routes that may yet become wrong, and wrong those that have. Those
	// in native lie in a prefix that has become ours, where an override would do harm too.
	toExit, wrong, native map[netip.Prefix]bool
	// out is the session that has been sent the overrides.
	out *output
}

func (o *orphan) routeChanged(r fib.Route) {
	o.view.Changed(r)
	if o.checker != nil {
		o.checker.Repair(r.Prefix)
	}
}

func (o *orphan) setLimits(l view.Limits) {
	o.view.SetLimits(l)
	o.unchecked = slices.Collect(maps.Keys(o.toExit))
}

func (o *orphan) step(out *output) (more bool) {
	if o.checker == nil {
		routes := o.Routes.numbered(o.view)
		o.checker = schedule.Resume(o.view, 0, routes)
		o.toExit, o.wrong, o.native = map[netip.Prefix]bool{}, map[netip.Prefix]bool{}, map[netip.Prefix]bool{}
		for _, r := range routes {
			if r.Hop.IsExit() {
				o.toExit[r.Prefix], o.unchecked = true, append(o.unchecked, r.Prefix)
			}
		}
	}
	if o.out != out {
		o.out = out
		for p := range o.wrong {
			out.set(out.overrides, p, o.Box)
		}
	}
	n := min(len(o.unchecked), stepSize)
	for _, p := range o.unchecked[:n] {
		o.checker.Recheck(p)
	}
	o.unchecked = o.unchecked[n:]
	changes, _ := o.checker.Take()
	for _, c := range changes {
		switch {
		case c.Withdrawn:
			o.native[c.Prefix] = true
			delete(o.wrong, c.Prefix)
			out.set(out.overrides, c.Prefix, netip.Addr{})
		case o.toExit[c.Prefix]:
			o.wrong[c.Prefix] = true
			out.set(out.overrides, c.Prefix, o.Box)
		}
	}
	for p := range o.native {
		if o.view.Allows(p) {
			delete(o.native, p)
			o.wrong[p] = true
			out.set(out.overrides, p, o.Box)
		}
	}
	return len(o.unchecked) > 0
}

func (t *target) stepOrphans() (more bool) {
	for _, o := range t.orphans {
		more = o.step(t.out) || more
	}
	return more
}

// dropOrphans forgets the tables that are no longer among those given, by serial.
func (t *target) dropOrphans(stay map[int64]announcement) {
	before := len(t.orphans)
	maps.DeleteFunc(t.orphans, func(serial int64, _ *orphan) bool { return !stay[serial].Server.IsValid() })
	if t.out == nil || len(t.orphans) == before {
		return
	}
	others := slices.Collect(maps.Values(t.orphans))
	for p := range t.out.overrides {
		if !slices.ContainsFunc(others, func(o *orphan) bool { return o.wrong[p] }) {
			t.out.set(t.out.overrides, p, netip.Addr{})
		}
	}
}

// relayed is what one box has last passed on from lost route servers.
type relayed struct {
	lost []announcement
	at   time.Time
}

// followOrphans adopts the tables that boxes pass on, for as long as any does.
func (s *server) followOrphans(now time.Time) {
	lost := map[int64]announcement{}
	for box, r := range s.relayed {
		r.lost = slices.DeleteFunc(r.lost, func(a announcement) bool { return now.Sub(r.at) > a.Lifetime || a.Server == s.host.Config.RouterID })
		for _, a := range r.lost {
			lost[a.Serial] = a
		}
		if len(r.lost) == 0 {
			delete(s.relayed, box)
		}
	}
	for _, t := range s.targets {
		t.dropOrphans(lost)
	}
	maps.DeleteFunc(s.adopted, func(serial int64, _ []announcedTable) bool { return !lost[serial].Server.IsValid() })
	for serial, a := range lost {
		if _, known := s.adopted[serial]; !known {
			var tables []announcedTable
			if err := json.Unmarshal(a.Tables, &tables); err != nil {
				s.host.Log.Warn("the offload routes of a lost route server cannot be read", "server", a.Server, "error", err)
			}
			s.adopted[serial] = tables
		}
		// A table waits here until there is a session with its router.
		s.adopted[serial] = slices.DeleteFunc(s.adopted[serial], func(table announcedTable) bool { return s.adopt(a, table) })
	}
}

func (s *server) adopt(a announcement, table announcedTable) bool {
	family := s.host.Speaker.Family(table.Box)
	if family == nil {
		return true
	}
	for _, n := range s.host.Config.BGP.Neighbors {
		if !n.Core && !n.Feed || n.ASN != s.host.Config.ASN {
			continue
		}
		session := family.Direct(n.Address)
		if session == nil || n.Address != table.Router && session.Session().RouterID != table.RouterID {
			continue
		}
		t := s.target(targetKey{n.Address, wire.FamilyOf(table.Box)})
		t.orphans[a.Serial] = &orphan{announcedTable: table, view: view.New(t.table, s.limits(t, table.Exits, table.Box))}
		s.host.Log.Warn("watching the offload routes that a lost route server left in a router", "server", a.Server, "router", n.Address, "routes", table.Routes.count())
		return true
	}
	return false
}

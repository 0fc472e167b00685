package fib

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
)

// model is the slow, plain statement of what a Table does: it works everything
// out from the routes each time.
type model struct {
	rng          Range
	options      CoreOptions
	routes       map[netip.Prefix]Route
	native       []netip.Prefix
	unlessLearnt []netip.Prefix
	static       map[netip.Prefix]uint32
	steering     Steering
}

// offer is the one that a router with the full table, and steering, would use.
func (m *model) offer(r Route) Offer {
	offers := r.Offers
	prefer := func(good func(exit netip.Addr) bool) {
		left := slices.DeleteFunc(slices.Clone(offers), func(o Offer) bool { return !good(o.Exit) })
		if len(left) > 0 {
			offers = left
		}
	}
	prefer(func(e netip.Addr) bool { return !m.steering.Down[e] })
	prefer(func(e netip.Addr) bool { return !m.steering.Drained[e] })
	prefer(func(e netip.Addr) bool { return e == m.steering.PrefixPins[r.Prefix] })
	prefer(func(e netip.Addr) bool { return e == m.steering.OriginPins[r.Offers[0].Origin] })
	return offers[0]
}

// fate is what becomes of a packet.
type fate struct {
	native bool
	static netip.Addr // the locator, for a static prefix
	exit   netip.Addr
}

func (m *model) fate(a netip.Addr) fate {
	for bits := a.BitLen(); bits >= 0; bits-- {
		p := netip.PrefixFrom(a, bits).Masked()
		r, learnt := m.routes[p]
		asn, static := m.static[p]
		switch {
		case slices.Contains(m.native, p), !learnt && slices.Contains(m.unlessLearnt, p), !static && r.Native:
			return fate{native: bits > 0 && !m.rng.Covers(p)}
		case static:
			l, _ := m.rng.Origin(asn)
			return fate{static: l}
		case learnt:
			return fate{exit: m.offer(r).Exit}
		}
	}
	return fate{}
}

// core returns the core's routes, and whether the exits in use do not fit.
func (m *model) core() (routes map[netip.Addr]netip.Addr, overflow bool) {
	byExit, byOrigin := map[netip.Addr]int{}, map[uint32]map[netip.Addr]int{}
	inUse := map[netip.Addr]bool{}
	for _, r := range m.routes {
		if r.Native {
			continue
		}
		for _, o := range r.Offers {
			if m.options.Standby {
				byExit[o.Exit] += 0
			}
		}
		o := m.offer(r)
		byExit[o.Exit]++
		inUse[o.Exit] = true
		if _, ok := m.rng.Origin(o.Origin); ok && !m.options.ExitsOnly {
			if byOrigin[o.Origin] == nil {
				byOrigin[o.Origin] = map[netip.Addr]int{}
			}
			byOrigin[o.Origin][o.Exit]++
		}
	}
	limit := cmp.Or(m.options.MaxRoutes, 1<<30)

	exits := largestFirst(byExit)
	exits = exits[:min(limit, len(exits))]
	slices.SortFunc(exits, netip.Addr.Compare)
	routes = map[netip.Addr]netip.Addr{}
	var collided []netip.Addr
	for _, e := range exits {
		if routes[m.rng.Exit(e)].IsValid() {
			collided = append(collided, e)
		} else {
			routes[m.rng.Exit(e)] = e
		}
	}
	for _, e := range collided {
		l := m.rng.Exit(e)
		for routes[l].IsValid() {
			l = m.rng.Exit(l.Next())
		}
		routes[l] = e
	}

	size := func(asn uint32) (n int) {
		for _, count := range byOrigin[asn] {
			n += count
		}
		return n
	}
	for _, asn := range slices.SortedFunc(maps.Keys(byOrigin), func(a, b uint32) int { return cmp.Or(size(b)-size(a), cmp.Compare(a, b)) }) {
		l, _ := m.rng.Origin(asn)
		if len(routes) < limit {
			routes[l] = largestFirst(byOrigin[asn])[0]
		}
	}
	return routes, len(inUse) > limit
}

func largestFirst(counts map[netip.Addr]int) []netip.Addr {
	return slices.SortedFunc(maps.Keys(counts), func(a, b netip.Addr) int { return cmp.Or(counts[b]-counts[a], a.Compare(b)) })
}

// mirror is a datapath that knows nothing but the Changes it was given.
type mirror struct {
	exits    map[netip.Addr]netip.Addr
	targets  map[TargetID]Target
	prefixes map[netip.Prefix]TargetID
}

func newMirror() *mirror {
	return &mirror{map[netip.Addr]netip.Addr{}, map[TargetID]Target{}, map[netip.Prefix]TargetID{}}
}

func (d *mirror) longest(p netip.Prefix) (int, TargetID) {
	for bits := p.Bits(); bits >= 0; bits-- {
		if id, ok := d.prefixes[netip.PrefixFrom(p.Addr(), bits).Masked()]; ok {
			return bits, id
		}
	}
	return 0, 0
}

type failer interface {
	Fatalf(format string, args ...any)
}

// apply also checks that nothing ever points at what is not there.
func (d *mirror) apply(t failer, c Changes) {
	whole := func() {
		for p, id := range d.prefixes {
			target, ok := d.targets[id]
			if !ok {
				t.Fatalf("%v points at missing target %d", p, id)
			}
			for _, e := range []netip.Addr{target.Exit, target.Backup} {
				if _, ok := d.exits[e]; e.IsValid() && !ok {
					t.Fatalf("%v uses missing exit %v", p, e)
				}
			}
		}
	}
	for _, e := range c.Exits {
		d.exits[e.Exit] = e.Locator
	}
	for _, x := range c.Targets {
		d.targets[x.ID] = x.Target
	}
	for _, p := range c.Prefixes {
		d.prefixes[p.Prefix] = p.ID
		if p.Removed {
			delete(d.prefixes, p.Prefix)
			bits, id := d.longest(p.Prefix)
			if id != p.ID || bits != int(p.CoverBits) {
				t.Fatalf("%+v, but its cover is /%d with target %d", p, bits, id)
			}
		}
		whole()
	}
	for _, id := range c.Freed {
		delete(d.targets, id)
	}
	for _, e := range c.GoneExits {
		delete(d.exits, e)
	}
	whole()
}

package fib

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

// tiedWorld is a route server that is its own box, beside all that it was given.
type tiedWorld struct {
	model
	table   *Table
	core    map[netip.Addr]LocatorRoute
	targets map[TargetID]Target
	sets    map[SetID]SetChange
	of      map[netip.Prefix]TargetID
}

func (w *tiedWorld) flush(t *testing.T) {
	changes, _ := w.table.CoreChanges()
	for _, c := range changes {
		w.core[c.Locator] = c
		if !c.Exit.IsValid() {
			delete(w.core, c.Locator)
		}
		w.table.SetLocator(c)
	}
	c := w.table.Changes()
	for _, s := range c.Sets {
		w.sets[s.ID] = s
	}
	for _, x := range c.Targets {
		w.targets[x.ID] = x.Target
	}
	for _, p := range c.Prefixes {
		w.of[p.Prefix] = p.ID
		if p.Removed {
			delete(w.of, p.Prefix)
		}
	}
	for _, id := range c.Freed {
		delete(w.targets, id)
	}
	for _, id := range c.GoneSets {
		delete(w.sets, id)
	}
	for id, target := range w.targets {
		if _, known := w.sets[target.Set]; target.Set != 0 && !known {
			t.Fatalf("target %d names the missing set %d", id, target.Set)
		}
	}
}

// tied returns the exits that tie with the one that steering leaves a prefix, and
// those of them that are in use. A pinned prefix has none.
func (w *tiedWorld) tied(r Route) (members, usable []netip.Addr) {
	if len(r.Offers) == 0 {
		return nil, nil
	}
	best, s := w.offer(r), w.steering
	for _, o := range r.Offers {
		if o.Tie != 0 && o.Tie == best.Tie {
			members = append(members, o.Exit)
		}
	}
	slices.SortFunc(members, netip.Addr.Compare)
	usable = slices.DeleteFunc(slices.Clone(members), func(e netip.Addr) bool { return s.Down[e] || s.Drained[e] })
	if len(members) < 2 || len(usable) == 0 || best.Exit == s.PrefixPins[r.Prefix] || best.Exit == s.OriginPins[r.Offers[0].Origin] {
		return nil, nil
	}
	return members, usable
}

func (w *tiedWorld) check(t *testing.T) {
	w.flush(t)
	sizes, sets := map[string]int{}, map[string][]netip.Addr{}
	for _, r := range w.routes {
		members, _ := w.tied(r)
		if members != nil && w.options.Sets {
			sizes[fmt.Sprint(members)]++
			sets[fmt.Sprint(members)] = members
		}
	}
	ranked := slices.SortedFunc(maps.Keys(sizes), func(a, b string) int {
		return cmp.Or(sizes[b]-sizes[a], slices.CompareFunc(sets[a], sets[b], netip.Addr.Compare))
	})
	room := min(len(ranked), max(cmp.Or(w.options.MaxRoutes, 1000)-len(w.table.Exits()), 0))
	leftOut := 0
	for p, r := range w.routes {
		members, usable := w.tied(r)
		target := w.targets[w.of[p]]
		i := slices.Index(ranked, fmt.Sprint(members))
		if i < 0 || i >= room {
			leftOut += min(i+1, 1)
			if target.Set != 0 || target.Discard != r.Discard || !r.Discard && target.Exit != w.offer(r).Exit {
				t.Fatalf("%+v has the target %+v", r, target)
			}
			continue
		}
		set := w.sets[target.Set]
		inCore := w.core[set.Locator].Set
		if inCore == nil || !slices.Equal(inCore.Members, members) || !slices.Equal(inCore.Paths, usable) || !slices.Equal(set.Members, usable) {
			t.Fatalf("%+v has the set %+v, which is %+v in the core; want %v of %v", r, set, inCore, usable, members)
		}
		if target.OriginLocator.IsValid() || target.Exit != w.offer(r).Exit {
			t.Fatalf("%+v has the target %+v", r, target)
		}
	}
	limit := w.options.MaxRoutes
	if w.table.Ties().LeftOut != leftOut || limit > 0 && len(w.core) > limit || len(w.core) != w.table.CoreRoutes() {
		t.Fatalf("%+v and %d routes; want %d left out, and at most %d", w.table.Ties(), len(w.core), leftOut, limit)
	}
}

func TestSetsMatchTheModel(t *testing.T) {
	for _, rng := range []Range{DefaultRange(), DefaultRange6()} {
		random := rand.New(rand.NewPCG(7, 8))
		nth := func(first byte, n int) netip.Addr {
			b := rng.Prefix().Addr().AsSlice()
			b[0], b[1] = first, byte(random.IntN(n))
			b[3] = b[1]
			a, _ := netip.AddrFromSlice(b)
			return a
		}
		exit := func() netip.Addr { return nth(40, 4) }
		somePrefix := func() netip.Prefix { return netip.PrefixFrom(nth(20, 8), 16).Masked() }
		w := &tiedWorld{
			model: model{routes: map[netip.Prefix]Route{}, options: CoreOptions{Standby: true}}, core: map[netip.Addr]LocatorRoute{},
			targets: map[TargetID]Target{}, sets: map[SetID]SetChange{}, of: map[netip.Prefix]TargetID{},
		}
		w.table = New(Options{Range: rng, Core: &w.options, Record: true})
		for range 6000 {
			switch n := random.IntN(20); {
			case n == 0:
				w.options.Sets, w.options.MaxRoutes = random.IntN(4) > 0, []int{0, 0, 5, 6}[random.IntN(4)]
				w.table.SetCore(w.options)
			case n < 4:
				w.steering = Steering{
					Down: map[netip.Addr]bool{nth(40, 9): true}, Drained: map[netip.Addr]bool{nth(40, 9): true},
					PrefixPins: map[netip.Prefix]netip.Addr{somePrefix(): exit()}, OriginPins: map[uint32]netip.Addr{random.Uint32N(6): exit()},
				}
				w.table.Steer(w.steering)
			default:
				r := Route{Prefix: somePrefix(), Discard: n == 4}
				for range random.IntN(6) {
					e := exit()
					if !r.Discard && !slices.ContainsFunc(r.Offers, func(o Offer) bool { return o.Exit == e }) {
						r.Offers = append(r.Offers, Offer{Origin: 1 + random.Uint32N(2), Exit: e, Tie: []uint8{0, 1, 1, 2}[random.IntN(4)]})
					}
				}
				w.routes[r.Prefix] = r
				if !r.Discard && r.Offers == nil {
					delete(w.routes, r.Prefix)
				}
				w.table.Apply(r)
			}
			if random.IntN(3) == 0 {
				w.check(t)
			}
		}
		for p := range w.routes {
			w.table.Apply(Route{Prefix: p})
		}
		w.flush(t)
		if len(w.core)+len(w.sets)+len(w.targets)+len(w.table.sets)+len(w.table.exits) != 0 {
			t.Errorf("left behind: core %v, sets %v and %v, exits %v", w.core, w.sets, w.table.sets, w.table.exits)
		}
	}
}

func TestAnExitTakesItsLocatorFromASetAndLosingAMemberRewritesNoPrefix(t *testing.T) {
	a, b, locator := netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("11.176.96.83")
	table := New(Options{Range: DefaultRange(), Core: &CoreOptions{Standby: true, Sets: true}, Record: true})
	tied := netip.MustParsePrefix("20.0.0.0/8")
	table.Apply(Route{Prefix: tied, Offers: []Offer{{Origin: 7, Exit: b, Tie: 1}, {Origin: 7, Exit: a, Tie: 1}}})
	uses := func(want netip.Addr) {
		t.Helper()
		settle(table)
		e, _ := table.Lookup(tied.Addr())
		if e.Locator != want {
			t.Errorf("the prefix uses %v, want %v", e.Locator, want)
		}
	}
	uses(locator)
	table.Apply(Route{Prefix: netip.MustParsePrefix("21.0.0.0/8"), Offers: []Offer{{Exit: netip.MustParseAddr("10.48.96.83")}}})
	uses(locator.Next())

	// The box leaves the locator before the core has changed.
	table.Steer(Steering{Down: map[netip.Addr]bool{b: true}})
	c := table.Changes()
	if len(c.Prefixes) != 0 || len(c.Sets) != 1 || c.Sets[0].Locator.IsValid() || !slices.Equal(c.Sets[0].Members, []netip.Addr{a}) {
		t.Errorf("losing a member changed %+v", c)
	}
	uses(locator.Next())
}

package fib

import (
	"flag"
	"maps"
	"net/netip"
	"os"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestMain(m *testing.M) {
	// Seeded, unless -rapid.seed says otherwise.
	_ = flag.Set("rapid.seed", "20170")
	_ = flag.Set("rapid.checks", "200")
	os.Exit(m.Run())
}

var (
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix

	somePrefixes = []netip.Prefix{
		prefix("0.0.0.0/0"), prefix("8.0.0.0/8"), prefix("8.8.0.0/16"), prefix("8.8.8.0/24"), prefix("8.8.8.128/25"), prefix("8.8.8.200/32"),
		prefix("11.2.0.0/16"), prefix("20.0.0.0/24"), prefix("20.0.1.0/24"), prefix("20.0.2.0/24"), prefix("20.0.3.0/24"), prefix("20.0.0.0/22"),
	}
	// The first three collide, the fourth has the locator after theirs, and the
	// last two collide at the end of the range.
	someExits   = []netip.Addr{addr("10.0.2.1"), addr("192.0.2.1"), addr("193.0.2.1"), addr("192.0.2.2"), addr("9.127.255.255"), addr("99.255.255.255")}
	someOrigins = []uint32{0, 1299, 15169, 23456, 64512, 600000, 4200000000}
)

// universe is what a property draws from, in one family.
type universe struct {
	prefixes, ranges []netip.Prefix
	exits            []netip.Addr
	newRange         func(netip.Prefix) (Range, error)
}

var universes = map[string]universe{
	"ipv4": {
		somePrefixes, []netip.Prefix{prefix("11.0.0.0/8"), prefix("240.0.0.0/4"), prefix("100.64.0.0/10"), prefix("172.16.0.0/12")},
		someExits, NewRange,
	},
	"ipv6": {
		[]netip.Prefix{
			prefix("::/0"), prefix("2000::/3"), prefix("2001:db8::/32"), prefix("2001:db8:8::/48"), prefix("2001:db8:8::/64"), prefix("2001:db8:8::/65"),
			prefix("2001:db8:8::8/128"), prefix("fd0b::/16"), prefix("fd0b::/96"), prefix("2001:db8:9::/48"), prefix("2001:db8:a::/48"), prefix("2001:db8:8::/46"),
		},
		[]netip.Prefix{prefix("fd0b::/64"), prefix("2001:db8:9:1::/64")},
		// They share their low bits, as real ones do.
		[]netip.Addr{addr("2001:db8:1::1"), addr("2001:db8:2::1"), addr("2001:db8:3::1"), addr("2001:db8:1::2"), addr("fd00::1"), addr("3fff::1")},
		NewRange6,
	},
}

// world is a table beside its model, the core that it feeds and a datapath.
type world struct {
	*model
	universe
	table    *Table
	core     map[netip.Addr]netip.Addr
	datapath *mirror
	err      error
}

func newWorld(rng Range, options CoreOptions) *world {
	return &world{
		model: &model{rng: rng, options: options, routes: map[netip.Prefix]Route{}},
		table: New(Options{Range: rng, Core: &options, Record: true}),
		core:  map[netip.Addr]netip.Addr{}, datapath: newMirror(),
	}
}

func (w *world) apply(r Route) {
	w.routes[r.Prefix] = r
	if !r.Native && len(r.Offers) == 0 {
		delete(w.routes, r.Prefix)
	}
	w.table.Apply(r)
}

func (w *world) flush(t failer) {
	var changes []LocatorRoute
	changes, w.err = w.table.CoreChanges()
	for i, c := range changes {
		if c.Exit == w.core[c.Locator] && c.StandsFor == nil {
			t.Fatalf("%+v changes nothing", c)
		}
		if i > 0 && c.Exit.IsValid() && !changes[i-1].Exit.IsValid() {
			t.Fatalf("an announcement follows a withdrawal: %+v", changes)
		}
		w.core[c.Locator] = c.Exit
		if !c.Exit.IsValid() {
			delete(w.core, c.Locator)
		}
		w.table.SetLocator(c)
	}
	w.datapath.apply(t, w.table.Changes())
}

// send follows a packet through the datapath and the core.
func (w *world) send(a netip.Addr) fate {
	_, id := w.datapath.longest(netip.PrefixFrom(a, a.BitLen()))
	switch target := w.datapath.targets[id]; {
	case !target.Exit.IsValid():
		return fate{native: target.Native, static: target.OriginLocator}
	case target.OriginLocator.IsValid():
		return fate{exit: w.core[target.OriginLocator]}
	default:
		return fate{exit: w.core[w.datapath.exits[target.Exit]]}
	}
}

func (w *world) check(t *rapid.T) {
	w.flush(t)
	want, overflow := w.model.core()
	if !maps.Equal(w.core, want) {
		t.Fatalf("the core holds %v, want %v", w.core, want)
	}
	limit := w.options.MaxRoutes
	if limit > 0 && len(w.core) > limit || (w.err != nil) != overflow {
		t.Fatalf("%d routes and error %v with max_routes %d", len(w.core), w.err, limit)
	}
	for _, p := range w.prefixes {
		for _, a := range []netip.Addr{p.Addr(), p.Addr().Next(), p.Addr().Prev()} {
			if !a.IsValid() {
				continue
			}
			got, want := w.send(a), w.fate(a)
			// Only an exit that max_routes left out may go without a locator.
			if got != want && (!overflow || got.exit.IsValid()) {
				t.Fatalf("a packet to %v: %+v, want %+v", a, got, want)
			}
			e, _ := w.table.Lookup(a)
			if e.Exit != want.exit || e.Exit.IsValid() && w.core[e.Locator] != got.exit {
				t.Fatalf("Lookup(%v) = %+v, but the packet: %+v", a, e, got)
			}
		}
	}
}

func drawOptions(t *rapid.T) CoreOptions {
	return CoreOptions{
		ExitsOnly: rapid.IntRange(0, 4).Draw(t, "exits only") == 4,
		MaxRoutes: rapid.SampledFrom([]int{0, 0, 2, 5, 7, 8}).Draw(t, "max routes"),
		Standby:   rapid.Bool().Draw(t, "standby"),
	}
}

func (u universe) drawRoute(t *rapid.T) Route {
	r := Route{Prefix: rapid.SampledFrom(u.prefixes).Draw(t, "prefix")}
	r.Native = rapid.IntRange(0, 9).Draw(t, "native") == 9
	if r.Native {
		return r
	}
	for _, e := range rapid.SliceOfNDistinct(rapid.SampledFrom(u.exits), 0, 3, rapid.ID).Draw(t, "exits") {
		r.Offers = append(r.Offers, Offer{Origin: rapid.SampledFrom(someOrigins).Draw(t, "origin"), Exit: e})
	}
	return r
}

func (u universe) drawSteering(t *rapid.T) Steering {
	exit := rapid.SampledFrom(u.exits)
	return Steering{
		Down:       rapid.MapOfN(exit, rapid.Just(true), 0, 2).Draw(t, "down"),
		Drained:    rapid.MapOfN(exit, rapid.Just(true), 0, 2).Draw(t, "drained"),
		PrefixPins: rapid.MapOfN(rapid.SampledFrom(u.prefixes), exit, 0, 4).Draw(t, "prefix pins"),
		OriginPins: rapid.MapOfN(rapid.SampledFrom(someOrigins[1:]), exit, 0, 3).Draw(t, "origin pins"),
	}
}

// steer also holds Preview to what then happens.
func (w *world) steer(t *rapid.T) {
	next := w.drawSteering(t)
	moves, stuck := w.table.Preview(next)
	got, want := map[[2]netip.Addr]int{}, map[[2]netip.Addr]int{}
	for _, m := range append(moves, stuck...) {
		got[[2]netip.Addr{m.From, m.To}] = m.Prefixes
	}
	after := model{steering: next}
	for _, r := range w.routes {
		if r.Native {
			continue
		}
		from, to := w.offer(r).Exit, after.offer(r).Exit
		if from != to {
			want[[2]netip.Addr{from, to}]++
		} else if next.Drained[from] {
			want[[2]netip.Addr{from}]++
		}
	}
	if !maps.Equal(got, want) {
		t.Fatalf("Preview says %v, want %v", got, want)
	}
	w.steering = next
	w.table.Steer(next)
}

func TestTableMatchesTheModelInAnyOrder(t *testing.T) {
	for name, u := range universes {
		t.Run(name, u.matchesTheModel)
	}
}

func (u universe) matchesTheModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng, err := u.newRange(rapid.SampledFrom(u.ranges).Draw(t, "range"))
		if err != nil {
			t.Fatal(err)
		}
		w := newWorld(rng, drawOptions(t))
		w.universe = u
		t.Repeat(map[string]func(*rapid.T){
			"":      w.check,
			"route": func(t *rapid.T) { w.apply(u.drawRoute(t)) },
			"burst": func(t *rapid.T) {
				for range rapid.IntRange(2, 12).Draw(t, "size") {
					w.apply(u.drawRoute(t))
				}
			},
			"steer": w.steer,
			"options": func(t *rapid.T) {
				w.options = drawOptions(t)
				w.table.SetCore(w.options)
			},
			"local": func(t *rapid.T) {
				w.native = rapid.SliceOfN(rapid.SampledFrom(u.prefixes), 0, 2).Draw(t, "native")
				w.static = rapid.MapOfN(rapid.SampledFrom(u.prefixes), rapid.Just(uint32(65200)), 0, 2).Draw(t, "static")
				w.table.SetNative(w.native)
				w.unlessLearnt = rapid.SliceOfN(rapid.SampledFrom(u.prefixes), 0, 2).Draw(t, "native unless learnt")
				w.table.SetNativeUnlessLearnt(w.unlessLearnt)
				w.table.SetStatic(w.static)
			},
		})

		// Another route server gets the same routes in another order.
		twin := newWorld(rng, w.options)
		twin.table.Steer(w.steering)
		for _, p := range rapid.Permutation(slices.SortedFunc(maps.Keys(w.routes), netip.Prefix.Compare)).Draw(t, "order") {
			twin.apply(w.routes[p])
			twin.flush(t)
		}
		twin.flush(t)
		same := func(a, b Entry) bool { return a.Prefix == b.Prefix && a.Target == b.Target && a.Locator == b.Locator }
		if !maps.Equal(twin.core, w.core) || !slices.EqualFunc(slices.Collect(twin.table.All()), slices.Collect(w.table.All()), same) {
			t.Fatalf("another order gives the core %v, not %v, or other locators", twin.core, w.core)
		}

		// With every route gone, nothing is left behind.
		w.table.SetNative(nil)
		w.table.SetNativeUnlessLearnt(nil)
		w.table.SetStatic(nil)
		for p := range w.routes {
			w.apply(Route{Prefix: p})
		}
		w.flush(t)
		d, x := w.datapath, w.table
		if len(w.core)+len(d.exits)+len(d.targets)+len(d.prefixes)+x.groups.Len()+len(x.byASN)+len(x.exits)+len(x.sets) != 0 {
			t.Fatalf("left behind: core %v, datapath %+v", w.core, d)
		}
	})
}

package routeserver

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/fib"
)

// network is a core that installs routes late, and a box that takes them at
// once, on a clock of the test's own.
type network struct {
	now        time.Time
	server     *fib.Table
	locators   *locators
	core, told map[netip.Addr]netip.Addr
	toCore     []lateRoute
	box        *fib.Table
	toBox      []fib.Route
	paused     time.Time
	mostRoutes int
}

type lateRoute struct {
	due time.Time
	fib.LocatorRoute
}

func newNetwork(limit int) *network {
	rng := fib.DefaultRange()
	n := &network{
		now: time.Unix(1e9, 0), core: map[netip.Addr]netip.Addr{}, told: map[netip.Addr]netip.Addr{},
		server: fib.New(fib.Options{Range: rng, Core: &fib.CoreOptions{MaxRoutes: limit, Standby: true}}), box: fib.New(fib.Options{Range: rng}),
	}
	n.locators = newLocators(n, n.server, rng)
	n.locators.limit = limit
	return n
}

func set(routes map[netip.Addr]netip.Addr, r fib.LocatorRoute) {
	routes[r.Locator] = r.Exit
	if !r.Exit.IsValid() {
		delete(routes, r.Locator)
	}
}

func (n *network) TellCore(r fib.LocatorRoute, _ time.Time) {
	set(n.told, r)
	n.mostRoutes = max(n.mostRoutes, len(n.told))
	n.toCore = append(n.toCore, lateRoute{n.now.Add(200 * time.Millisecond), r})
}

func (n *network) TellBoxes(r fib.LocatorRoute) { n.box.SetLocator(r) }
func (n *network) PauseBoxes(until time.Time)   { n.paused = until }

func (n *network) apply(r fib.Route) {
	n.server.Apply(r)
	n.toBox = append(n.toBox, r)
	changes, _ := n.server.CoreChanges()
	n.locators.change(changes, n.now)
}

// run lets time pass, and calls check at every tick.
func (n *network) run(d time.Duration, check func()) {
	for end := n.now.Add(d); n.now.Before(end); n.now = n.now.Add(100 * time.Millisecond) {
		for ; len(n.toCore) > 0 && !n.now.Before(n.toCore[0].due); n.toCore = n.toCore[1:] {
			set(n.core, n.toCore[0].LocatorRoute)
		}
		n.locators.tick(n.now)
		for ; len(n.toBox) > 0 && !n.now.Before(n.paused); n.toBox = n.toBox[1:] {
			n.box.Apply(n.toBox[0])
		}
		check()
	}
}

func randomRoute(random *rand.Rand, exits ...string) fib.Route {
	r := fib.Route{Prefix: netip.PrefixFrom(netip.AddrFrom4([4]byte{20, byte(random.IntN(4))}), 16)}
	if random.IntN(5) > 0 {
		r.Offers = []fib.Offer{{Origin: 1 + random.Uint32N(4), Exit: netip.MustParseAddr(exits[random.IntN(len(exits))])}}
	}
	return r
}

func TestABoxNeverUsesALocatorThatTheCoreSendsElsewhere(t *testing.T) {
	n, random := newNetwork(0), rand.New(rand.NewPCG(3, 4))
	for range 2000 {
		// The first two exits collide.
		r := randomRoute(random, "10.0.2.1", "192.0.2.1", "192.0.2.9", "192.0.2.10")
		shared := netip.MustParseAddr("11.128.2.1")
		holder := n.core[shared]
		n.apply(r)
		// If one takes the other's place, the core follows the box by its own delay.
		replaced := holder.IsValid() && !n.server.Offered(holder)
		n.run(6*time.Second, func() {
			for e := range n.box.All() {
				via := n.core[e.Locator]
				if via != e.Exit && (!replaced || e.Locator != shared || via != holder || len(n.toCore) == 0) {
					t.Fatalf("after %+v, %v goes to %v, which the core sends to %v and not %v", r, e.Prefix, e.Locator, n.core[e.Locator], e.Exit)
				}
			}
		})
		if len(n.core) != n.server.CoreRoutes() || n.box.Locators() != len(n.core) || len(n.locators.plans) != 0 {
			t.Fatalf("settled with %v in the core and %d locators in the box, want %d", n.core, n.box.Locators(), n.server.CoreRoutes())
		}
	}
}

func TestLingeringNeverPassesMaxRoutesAndChurnSettles(t *testing.T) {
	const limit = 4
	n, random := newNetwork(limit), rand.New(rand.NewPCG(5, 6))
	for range 200 {
		for range 10 {
			n.apply(randomRoute(random, "10.0.2.1", "192.0.2.1", "192.0.2.9"))
			n.run(time.Duration(random.IntN(15))*100*time.Millisecond, func() {})
		}
		n.run(6*time.Second, func() {})
		fresh := newNetwork(limit)
		for e := range n.server.All() {
			fresh.server.Apply(fib.Route{Prefix: e.Prefix, Offers: e.Offers})
		}
		changes, _ := fresh.server.CoreChanges()
		fresh.locators.publish(changes, time.Time{})
		if !maps.Equal(n.core, fresh.told) || n.box.Locators() != len(n.core) {
			t.Fatalf("the core settled on %v, want %v; the box has %d", n.core, fresh.told, n.box.Locators())
		}
	}
	if n.mostRoutes != limit {
		t.Errorf("the core had up to %d routes", n.mostRoutes)
	}
}

// Routers take a change at different moments, so a box may use a set locator only
// while no change to it is on its way to the core.
func TestNoBoxUsesASetLocatorWhileItChanges(t *testing.T) {
	n, random := newNetwork(0), rand.New(rand.NewPCG(7, 8))
	n.server.SetCore(fib.CoreOptions{Standby: true, Sets: true})
	exits := []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("192.0.2.3")}
	used := 0
	for range 1000 {
		r := fib.Route{Prefix: netip.MustParsePrefix("20.0.0.0/16")}
		for _, e := range exits {
			r.Offers = append(r.Offers, fib.Offer{Origin: 7, Exit: e, Tie: uint8(min(random.IntN(6), 1))})
		}
		steering := fib.Steering{Drained: map[netip.Addr]bool{exits[random.IntN(3)]: random.IntN(2) == 0}}
		n.server.Steer(steering)
		n.box.Steer(steering)
		n.apply(r)
		n.run(time.Duration(1+random.IntN(25))*100*time.Millisecond, func() {
			e, _ := n.box.Lookup(r.Prefix.Addr())
			if n.box.SetOf(e.Locator) == nil {
				return
			}
			used++
			if !n.core[e.Locator].IsValid() || slices.ContainsFunc(n.toCore, func(late lateRoute) bool { return late.Locator == e.Locator }) {
				t.Fatalf("the box uses %v while the core has %v, and awaits %+v", e.Locator, n.core, n.toCore)
			}
		})
	}
	if used == 0 {
		t.Error("no set locator was ever used")
	}
}

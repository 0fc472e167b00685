package schedule

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
	"github.com/asnfwd/asnfwd/internal/features/offload/view"
)

// absent is the state of a prefix that the router has no route for.
const absent = shadowed

// rig is a route server with a small block of addresses, and a router of which
// only this is known: each prefix is in the state that the installed batches left
// it in, or in any that a later batch gave it.
type rig struct {
	*testing.T
	random *rand.Rand
	budget int
	block  netip.Prefix
	all    []netip.Addr
	// exits has three on the router's links, and one of another router.
	exits []netip.Addr

	table    *fib.Table
	view     *view.View
	schedule *Schedule

	installed map[netip.Prefix][]optimizer.Hop
	underWay  []sent
	// excused has the addresses whose exit changed, and the batch with their repair.
	excused map[netip.Addr]Batch
	story   []string
}

type sent struct {
	Change
	batch Batch
}

func newRig(t *testing.T, seed uint64) *rig {
	r := &rig{T: t, random: rand.New(rand.NewPCG(seed, 0)), installed: map[netip.Prefix][]optimizer.Hop{}, excused: map[netip.Addr]Batch{}}
	block, links, other, rng := "198.51.100.0/26", "192.0.2.0/24", "203.0.113.1", fib.DefaultRange()
	if seed%2 == 1 {
		block, links, other, rng = "2001:db8:1::/122", "2001:db8:2::/64", "2001:db8:3::1", fib.DefaultRange6()
	}
	r.block, r.budget = netip.MustParsePrefix(block), 2+r.random.IntN(20)
	for a := r.block.Addr(); r.block.Contains(a); a = a.Next() {
		r.all = append(r.all, a)
	}
	first := netip.MustParsePrefix(links).Addr().Next()
	r.exits = []netip.Addr{first, first.Next(), first.Next().Next(), netip.MustParseAddr(other)}
	r.table = fib.New(fib.Options{Range: rng})
	r.view = view.New(r.table, view.Limits{Exits: []netip.Prefix{netip.MustParsePrefix(links)}})
	r.schedule = New(r.view, r.budget)
	r.table.Apply(fib.Route{Prefix: r.block, Offers: []fib.Offer{{Exit: first}}})
	for range 20 {
		r.changeRoute()
	}
	return r
}

// exit asks the table itself, not the view.
func (r *rig) exit(a netip.Addr) optimizer.Hop {
	e, _ := r.table.Lookup(a)
	if slices.Contains(r.exits[:3], e.Exit) && !r.native(netip.PrefixFrom(a, a.BitLen())) {
		return r.view.Hop(e.Exit)
	}
	return optimizer.Box
}

func (r *rig) native(p netip.Prefix) bool {
	for bits := p.Bits(); bits >= r.block.Bits(); bits-- {
		e, _ := r.table.Learnt(netip.PrefixFrom(p.Addr(), bits).Masked())
		if e.Native {
			return true
		}
	}
	return false
}

// changeTruth runs a change with its repair, and excuses the addresses that it moved.
func (r *rig) changeTruth(change func()) {
	type fate struct {
		exit   optimizer.Hop
		native bool
	}
	fateOf := func(a netip.Addr) fate { return fate{r.exit(a), r.native(netip.PrefixFrom(a, a.BitLen()))} }
	var before []fate
	for _, a := range r.all {
		before = append(before, fateOf(a))
	}
	change()
	batch := r.send()
	for i, a := range r.all {
		if fateOf(a) != before[i] {
			r.excused[a] = batch
		}
	}
}

func (r *rig) changeRoute() {
	route := fib.Route{Prefix: netip.PrefixFrom(r.all[r.random.IntN(len(r.all))], r.block.Bits()+1+r.random.IntN(6)).Masked()}
	switch kind := r.random.IntN(30); {
	case kind == 0 && route.Prefix.Bits() > r.block.Bits()+2:
		route.Native = true
	case kind < 3:
		route.Discard = true
	case kind > 10:
		route.Offers = []fib.Offer{{Exit: r.exits[r.random.IntN(1+r.random.IntN(4))]}, {Exit: r.exits[2]}}
		route.Offers = slices.Compact(route.Offers)
	}
	r.story = append(r.story, fmt.Sprint("route ", route))
	r.changeTruth(func() {
		r.table.Apply(route)
		r.view.Changed(route)
		r.schedule.Repair(route.Prefix)
	})
}

func (r *rig) drain() {
	r.story = append(r.story, "drain")
	r.changeTruth(func() {
		r.table.Steer(fib.Steering{Drained: map[netip.Addr]bool{r.exits[r.random.IntN(4)]: true}})
		r.recheckAll()
	})
}

func (r *rig) recheckAll() {
	for _, route := range r.schedule.Routes() {
		r.schedule.Recheck(route.Prefix)
	}
}

func (r *rig) choose() []optimizer.Route {
	var traffic []optimizer.Flow
	for _, a := range r.all {
		traffic = append(traffic, optimizer.Flow{To: a, Bytes: float64(r.random.IntN(2) * r.random.IntN(100))})
	}
	return optimizer.NewProblem(r.view.Copy(), traffic).Choose(r.budget - Reserve(r.budget)).Routes
}

func (r *rig) send() Batch {
	changes, batch := r.schedule.Take()
	for _, c := range changes {
		if c.Withdrawn {
			c.Hop = absent
		}
		r.underWay, r.story = append(r.underWay, sent{c, batch}), append(r.story, fmt.Sprint("  batch ", batch, c))
	}
	return batch
}

func (r *rig) install(batch Batch) {
	r.story = append(r.story, fmt.Sprint("installed ", batch))
	for len(r.underWay) > 0 && r.underWay[0].batch <= batch {
		r.installed[r.underWay[0].Prefix], r.underWay = []optimizer.Hop{r.underWay[0].Hop}, r.underWay[1:]
	}
	r.schedule.Installed(batch)
}

// possible returns every state that each prefix may be in.
func (r *rig) possible() map[netip.Prefix][]optimizer.Hop {
	states := map[netip.Prefix][]optimizer.Hop{}
	for p, hops := range r.installed {
		states[p] = slices.Clone(hops)
	}
	for _, c := range r.underWay {
		if states[c.Prefix] == nil {
			states[c.Prefix] = []optimizer.Hop{absent}
		}
		states[c.Prefix] = append(states[c.Prefix], c.Hop)
	}
	return states
}

func (r *rig) fail(format string, args ...any) {
	r.Helper()
	for _, line := range r.story[max(len(r.story)-60, 0):] {
		r.Log(line)
	}
	r.Fatalf(format, args...)
}

// check holds all the tables that the router may have to exactness and the budget.
func (r *rig) check() {
	states, size := r.possible(), 0
	for _, hops := range states {
		if slices.ContainsFunc(hops, func(h optimizer.Hop) bool { return h != absent }) {
			size++
		}
	}
	if size > r.budget {
		r.fail("the router may have %d routes, and has room for %d", size, r.budget)
	}
	for _, route := range r.schedule.Routes() {
		if r.native(route.Prefix) {
			r.fail("%v lies in a native prefix", route)
		}
	}
	for _, a := range r.all {
		if r.excused[a] > r.schedule.complete {
			continue
		}
		for bits := a.BitLen(); bits >= r.block.Bits(); bits-- {
			p := netip.PrefixFrom(a, bits).Masked()
			for _, hop := range states[p] {
				if hop != absent && hop != optimizer.Box && hop != r.exit(a) {
					r.fail("%v may leave by hop %d of the route %v, and belongs to hop %d", a, hop, p, r.exit(a))
				}
			}
			if states[p] != nil && !slices.Contains(states[p], absent) {
				break
			}
		}
	}
}

// settle lets the schedule finish, with the table left alone.
func (r *rig) settle() {
	for step := 0; !r.schedule.Idle(); step++ {
		if step > 200 {
			r.fail("the schedule does not come to an end")
		}
		r.schedule.Advance(100)
		batch := r.send()
		r.check()
		if batch > r.schedule.complete {
			r.install(batch)
		}
	}
}

func (r *rig) reach(target []optimizer.Route) {
	r.story = append(r.story, fmt.Sprint("plan ", target))
	r.schedule.Plan(target)
	r.settle()
	got := r.schedule.Routes()
	if !slices.Equal(got, target) {
		r.fail("the router ends with %v, want %v", got, target)
	}
}

func TestEveryIntermediateTableIsExactAndWithinBudget(t *testing.T) {
	for seed := range uint64(60) {
		r := newRig(t, seed)
		var chosen []optimizer.Route
		for range 150 {
			switch event := r.random.IntN(20); {
			case event < 4:
				r.changeRoute()
			case event < 5:
				r.drain()
			case event < 7:
				chosen = r.choose()
			case event < 9:
				r.story = append(r.story, fmt.Sprint("plan ", chosen))
				r.schedule.Plan(chosen) // The table may have changed since it was chosen.
			case event < 15:
				r.schedule.Advance(1 + r.random.IntN(20))
				r.send()
			case len(r.underWay) > 0:
				r.install(r.underWay[r.random.IntN(len(r.underWay))].batch)
			}
			r.check()
		}
		r.reach(r.choose())
	}
}

func TestEachPlanIsReached(t *testing.T) {
	for seed := range uint64(60) {
		r := newRig(t, seed)
		for range 5 {
			r.reach(r.choose())
		}
		r.reach([]optimizer.Route{})
	}
}

func TestANewSessionResumesWhetherOrNotTheRouterKeptItsRoutes(t *testing.T) {
	for seed := range uint64(60) {
		r := newRig(t, seed)
		stored := r.choose()
		r.reach(stored)
		if seed%4 < 2 {
			clear(r.installed)
		}
		clear(r.excused)
		r.changeTruth(func() {
			r.table.Steer(fib.Steering{Drained: map[netip.Addr]bool{r.exits[seed%4]: true}})
			r.schedule = Resume(r.view, r.budget, stored)
			r.recheckAll()
		})
		r.settle()
		if !r.schedule.Resumed() || r.schedule.Len() != len(stored) {
			r.fail("%d of %d routes are back", r.schedule.Len(), len(stored))
		}
		for _, route := range r.schedule.Routes() {
			if !slices.Equal(r.installed[route.Prefix], []optimizer.Hop{route.Hop}) {
				r.fail("the router has %v for %v", r.installed[route.Prefix], route)
			}
		}
	}
}

func TestABlackholeGetsAHoleOrElseTakesItsAggregateToTheBox(t *testing.T) {
	for budget, want := range map[int]string{2: "[{198.51.100.0/24 4} {198.51.100.7/32 0}]", 1: "[{198.51.100.0/24 0}]"} {
		table, aggregate := fib.New(fib.Options{}), netip.MustParsePrefix("198.51.100.0/24")
		table.Apply(fib.Route{Prefix: aggregate, Offers: []fib.Offer{{Exit: netip.MustParseAddr("192.0.2.1")}}})
		s := New(view.New(table, view.Limits{Exits: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}}), budget)
		s.Plan([]optimizer.Route{{Prefix: aggregate, Hop: optimizer.FirstExit}})
		s.Advance(1)
		victim := netip.MustParsePrefix("198.51.100.7/32")
		table.Apply(fib.Route{Prefix: victim, Discard: true})
		s.Repair(victim)
		got := fmt.Sprint(s.Routes())
		if got != want {
			t.Errorf("with a budget of %d: got %s, want %s", budget, got, want)
		}
	}
}

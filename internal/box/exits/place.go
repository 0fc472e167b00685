package exits

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/translate"
)

// holdDown is how long an exit that is down is still watched after its last
// prefix has left it. Forgetting it at once would look like its recovery.
const holdDown = 10 * time.Minute

type exit struct {
	Exit
	// own is set for an exit that Own lists.
	own bool
	// longest is the length of the longest route that has led to it, by any port.
	longest int
	// covered is set while a route by an edge port is too short to count.
	covered bool
	locator netip.Addr
	lane    Lane
	// withdrawn is when its last prefix left it, or zero.
	withdrawn time.Time
}

// Add takes the exits that are new to the table or have a new locator, and finds
// out where they are before any prefix leads to them.
func (t *Tracker) Add(changes []fib.ExitChange) {
	var added []*exit
	for _, change := range changes {
		e := cmp.Or(t.all[change.Exit], &exit{Exit: Exit{Address: change.Exit}})
		e.locator, e.withdrawn = change.Locator, time.Time{}
		t.all[e.Address], added = e, append(added, e)
	}
	t.place(added)
}

// Withdraw notes that no prefix has these exits any more.
func (t *Tracker) Withdraw(addresses ...netip.Addr) {
	for _, address := range addresses {
		e := t.all[address]
		if e != nil && e.withdrawn.IsZero() {
			e.withdrawn = time.Now()
		}
	}
}

// WithdrawAllBut takes a sorted list.
func (t *Tracker) WithdrawAllBut(kept []netip.Addr) {
	for address := range t.all {
		if _, found := slices.BinarySearchFunc(kept, address, netip.Addr.Compare); !found {
			t.Withdraw(address)
		}
	}
}

// ForgetWithdrawn drops the withdrawn exits that need not be held down, and reports
// whether that freed a lane.
func (t *Tracker) ForgetWithdrawn() (freed bool) {
	changed := false
	for address, e := range t.all {
		if e.withdrawn.IsZero() || e.own && !e.Up && time.Since(e.withdrawn) < holdDown {
			continue
		}
		delete(t.all, address)
		t.o.Datapath.SetPlace(address, translate.Place{})
		if e.lane.Number != 0 {
			t.freeLanes, freed = append(t.freeLanes, e.lane.Number), true
		}
		changed = changed || e.own
	}
	if freed {
		t.o.Datapath.SetLanes(t.Lanes(), nil)
	}
	if changed {
		t.publishOwn()
	}
	return freed
}

// PlaceAll looks again at where every exit is.
func (t *Tracker) PlaceAll() { t.place(slices.Collect(maps.Values(t.all))) }

// place finds out where exits are. It tells the kernel, the workers, the table and
// the daemon, in that order.
func (t *Tracker) place(exits []*exit) {
	ports, told := t.o.Datapath.Ports(), t.told.Load()
	places := make([]translate.Place, len(exits))
	var changed, newLanes bool
	var failed error
	for i, e := range exits {
		before, lane := *e, &e.lane
		route := t.o.Router.Route(e.Address)
		e.locate(route, ports, told.claims[e.Address])
		lane.Multipath = len(route.Hops) > 1 && len(lane.Hops) > 0
		lane.Used = slices.DeleteFunc(slices.Clone(lane.Hops), func(hop kernel.Hop) bool {
			return t.dead(hop, ports) || told.failedPeers[hop.Gateway] || told.failedPeers[e.Address]
		})
		e.Up = route.Local || len(lane.Used) > 0
		places[i] = translate.Place{Here: route.Local, Down: e.own && !e.Up, MTU: told.pathMTUs[e.Address]}
		// An exit that fails only its probes or BFD keeps its lane, since a prefix with no
		// other exit must still be sent to it.
		if len(lane.Used) == 0 {
			lane.Used = lane.Hops
		}
		rerouted := !slices.Equal(lane.Used, before.lane.Used)
		if len(lane.Used) > 0 {
			places[i].Port = lane.Used[0].Link
			if lane.Number == 0 {
				lane.Number = t.takeLane()
			}
			if rerouted {
				failed = cmp.Or(failed, kernel.SetLane(e.Address, lane.Number, lane.Used))
			}
		}
		newLanes = newLanes || rerouted || lane.Multipath != before.lane.Multipath || !slices.Equal(lane.Hops, before.lane.Hops)
		changed = changed || e.own != before.own || e.own && e.Exit != before.Exit
	}
	if newLanes {
		t.o.Datapath.SetLanes(t.Lanes(), failed)
	}
	for i, e := range exits {
		t.o.Datapath.SetPlace(e.Address, places[i])
	}
	if changed {
		t.publishOwn()
	}
}

// takeLane reuses the lane that has been free longest, so that a packet still
// on its way does not take its mark to another exit.
func (t *Tracker) takeLane() (lane int) {
	if len(t.freeLanes) == 0 {
		t.lastLane++
		return t.lastLane
	}
	lane, t.freeLanes = t.freeLanes[0], t.freeLanes[1:]
	return lane
}

// Lanes returns the lane of each exit that has one.
func (t *Tracker) Lanes() map[netip.Addr]Lane {
	lanes := map[netip.Addr]Lane{}
	for address, e := range t.all {
		if e.lane.Number != 0 {
			lanes[address] = e.lane
		}
	}
	return lanes
}

// Locators returns the locators of one family's exits that are across the core. It
// also reports whether there are exits, and all of them are the box's own.
func (t *Tracker) Locators(ipv6 bool) (remote []netip.Addr, allOwn bool) {
	own, others := 0, 0
	if t == nil {
		return nil, false
	}
	for _, e := range t.all {
		switch {
		case e.Address.Is6() != ipv6:
		case e.own:
			own++
		default:
			others++
			if e.locator.IsValid() {
				remote = append(remote, e.locator)
			}
		}
	}
	return remote, own > 0 && others == 0
}

package datapath

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/probe"
	"github.com/asnfwd/asnfwd/internal/box/worker"
	"github.com/asnfwd/asnfwd/translate"
)

// Exit is an exit that is behind one of the box's edge ports or is this
// machine, or that was until it failed.
type Exit struct {
	Address netip.Addr
	// Port is the edge port, or empty for this machine.
	Port string
	Up   bool
	// Bits is the length of the route by which the box found it.
	Bits int
}

// mourning is how long an exit that is down is still watched after its last
// prefix has left it. Forgetting it at once would read as its recovery.
const mourning = 10 * time.Minute

type exit struct {
	Exit
	// ours is set if it is to be reported.
	ours bool
	// longest is the length of the longest route that has led to it, on any
	// side, and claimed that of the longest by which any box has found it.
	longest, claimed int
	// covered is set while a route by an edge port is too short to count.
	covered bool
	// several is set if its route has more than one next hop.
	several bool
	locator netip.Addr
	// hops are its next hops on edge ports that are up. used are those that also
	// answer, or all if none does, and lane is the table that has them.
	hops, used []kernel.Hop
	lane       int
	retired    time.Time
}

// exitSet is every exit that the table names.
type exitSet struct {
	all       map[netip.Addr]*exit
	freeLanes []int
	lastLane  int
	prober    probe.Prober
	claims    map[netip.Addr]int
	// health.go sets these.
	failedPeers map[netip.Addr]bool
	pathMTUs    map[netip.Addr]int
	traffic     map[netip.Addr]float64
}

func (s *exitSet) add(a netip.Addr) *exit {
	if s.all == nil {
		s.all = map[netip.Addr]*exit{}
	}
	if s.all[a] == nil {
		s.all[a] = &exit{Exit: Exit{Address: a}}
	}
	s.all[a].retired = time.Time{}
	return s.all[a]
}

func (s *exitSet) retire(a netip.Addr) {
	if e := s.all[a]; e != nil && e.retired.IsZero() {
		e.retired = time.Now()
	}
}

// retireAllBut takes a sorted list.
func (s *exitSet) retireAllBut(kept []netip.Addr) {
	for a := range s.all {
		if _, found := slices.BinarySearchFunc(kept, a, netip.Addr.Compare); !found {
			s.retire(a)
		}
	}
}

// takeLane reuses the lane that has been free longest, so that a packet still
// on its way does not take its mark to another exit.
func (s *exitSet) takeLane() (lane int) {
	if len(s.freeLanes) == 0 {
		s.lastLane++
		return s.lastLane
	}
	lane, s.freeLanes = s.freeLanes[0], s.freeLanes[1:]
	return lane
}

func (s *exitSet) lanes(family int) map[int][]kernel.Hop {
	lanes := map[int][]kernel.Hop{}
	for _, e := range s.all {
		if len(e.used) > 0 && familyOf(e.Address) == family {
			lanes[e.lane] = e.used
		}
	}
	return lanes
}

// gateways returns the next hops toward our exits that can be probed.
func (s *exitSet) gateways(v *view) (hops []kernel.Hop) {
	for _, e := range s.all {
		for _, hop := range e.hops {
			if p := v.byIndex[hop.Link]; p != nil && p.ARP && (hop.Gateway.Is4() || v.hasIPv6()) {
				hops = append(hops, hop)
			}
		}
	}
	return hops
}

// placeExits finds out where exits are, and tells the kernel, the workers, the
// table and our caller, in that order.
func (d *Datapath) placeExits(exits []*exit) {
	v := d.view.Load()
	places := make([]translate.Place, len(exits))
	var changed, newLanes bool
	var failed error
	for i, e := range exits {
		before := *e
		route := d.router.Route(e.Address)
		e.claimed = d.exits.claims[e.Address]
		e.locate(route, v)
		e.several = len(route.Hops) > 1 && len(e.hops) > 0
		e.used = slices.DeleteFunc(slices.Clone(e.hops), func(hop kernel.Hop) bool { return d.exits.isDead(e, hop) })
		e.Up = route.Local || len(e.used) > 0
		places[i] = translate.Place{Here: route.Local, Down: e.ours && !e.Up, MTU: d.exits.pathMTUs[e.Address]}
		// An exit that only fails its probes keeps its lane: for a prefix with
		// no backup, trying is better than not.
		if len(e.used) == 0 {
			e.used = e.hops
		}
		if len(e.used) > 0 {
			places[i].Port = e.used[0].Link
			if e.lane == 0 {
				e.lane = d.exits.takeLane()
			}
			if !slices.Equal(e.used, before.used) {
				if err := kernel.SetLane(e.Address, e.lane, e.used); err != nil {
					failed = err
				}
			}
		}
		newLanes = newLanes || e.several != before.several || !slices.Equal(e.hops, before.hops) || !slices.Equal(e.used, before.used)
		changed = changed || e.ours != before.ours || e.ours && e.Exit != before.Exit
	}
	if failed != nil {
		d.note(installing, failed)
	}
	if newLanes {
		d.publishLanes()
	}
	for i, e := range exits {
		d.family(e.Address).table.SetPlace(e.Address, places[i])
	}
	if changed {
		signal(d.changed)
	}
}

func (d *Datapath) publishLanes() {
	v, lanes, several := d.view.Load(), map[netip.Addr]worker.Lane{}, map[netip.Addr][]kernel.Hop{}
	for a, e := range d.exits.all {
		if e.lane != 0 {
			lanes[a] = v.Lane(e.lane, e.hops)
		}
		if e.several {
			several[a] = e.used
		}
	}
	d.shared.Lanes.Store(&lanes)
	if d.fast != nil {
		d.note("choosing among next hops", d.fast.program.SetNextHops(several))
	}
}

func (d *Datapath) placeAllExits() { d.placeExits(slices.Collect(maps.Values(d.exits.all))) }

// forgetRetiredExits reports whether a lane became free.
func (d *Datapath) forgetRetiredExits() (freed bool) {
	for a, e := range d.exits.all {
		if e.retired.IsZero() || e.ours && !e.Up && time.Since(e.retired) < mourning {
			continue
		}
		delete(d.exits.all, a)
		d.family(a).table.SetPlace(a, translate.Place{})
		if e.lane != 0 {
			d.exits.freeLanes, freed = append(d.exits.freeLanes, e.lane), true
		}
		if e.ours {
			signal(d.changed)
		}
	}
	if freed {
		d.publishLanes()
	}
	return freed
}

// probe runs one round of probes.
func (d *Datapath) probe() {
	v, p := d.view.Load(), &d.exits.prober
	p.Watch(d.exits.gateways(v))
	d.probes.Replies(p.Heard)
	// A probe that cannot be sent goes unanswered, which is all there is to say.
	ask := func(hop kernel.Hop, mac [6]byte) { _ = d.probes.Ask(v.byIndex[hop.Link].Link, hop.Gateway, mac) }
	if p.Round(d.options.Box.ProbeInterval, d.exits.gatewayTraffic(), ask) {
		d.placeAllExits()
		signal(d.changed)
	}
}

// Exits returns the box's own exits, in order.
func (d *Datapath) Exits() []Exit {
	d.mu.Lock()
	defer d.mu.Unlock()
	var ours []Exit
	for _, e := range d.exits.all {
		if e.ours {
			ours = append(ours, e.Exit)
		}
	}
	slices.SortFunc(ours, func(a, b Exit) int { return a.Address.Compare(b.Address) })
	return ours
}

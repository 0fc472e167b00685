package datapath

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/translate"
)

// Exit is an exit that is behind one of the box's edge ports or is this
// machine, or that was until it failed.
type Exit struct {
	Address netip.Addr
	// Port is the edge port, or empty for this machine.
	Port string
	Up   bool
}

// mourning is how long an exit that is down is still watched after its last
// prefix has left it. Forgetting it at once would read as its recovery.
const mourning = 10 * time.Minute

type exit struct {
	Exit
	// ours is set if it is to be reported, and bits is then the length of the
	// route that led to it.
	ours    bool
	bits    int
	locator netip.Addr
	// hops are its live next hops on edge ports, and lane the table that has them.
	hops    []kernel.Hop
	lane    int
	retired time.Time
}

// exitSet is every exit that the table names.
type exitSet struct {
	all       map[netip.Addr]*exit
	freeLanes []int
	lastLane  int
	prober    prober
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

func (s *exitSet) lanes() map[int][]kernel.Hop {
	lanes := map[int][]kernel.Hop{}
	for _, e := range s.all {
		if len(e.hops) > 0 {
			lanes[e.lane] = e.hops
		}
	}
	return lanes
}

// gateways returns the next hops toward our exits that ARP can find.
func (s *exitSet) gateways(v *view) (hops []kernel.Hop) {
	for _, e := range s.all {
		for _, hop := range e.hops {
			if p := v.byIndex[hop.Link]; p != nil && p.ARP && hop.Gateway.Is4() {
				hops = append(hops, hop)
			}
		}
	}
	return hops
}

// locate sets where an exit is from the kernel's route to it.
func (e *exit) locate(route kernel.Route, v *view) {
	e.hops = nil
	if route.Local {
		e.ours, e.bits, e.Port = true, 32, ""
		return
	}
	var behind *port
	for _, hop := range route.Hops {
		p := v.byIndex[hop.Link]
		if p == nil || p.side != translate.Edge || route.Bits == 0 {
			continue
		}
		if len(e.hops) == 0 {
			behind = p
		}
		if !hop.Gateway.IsValid() {
			hop.Gateway = e.Address
		}
		if p.Up {
			e.hops = append(e.hops, hop)
		}
	}
	switch {
	case behind != nil:
		e.ours, e.bits, e.Port = true, route.Bits, behind.Name
	case len(route.Hops) > 0 && route.Bits >= e.bits && e.ours:
		// It has moved. A mere covering route would not say that it is alive.
		e.ours = false
	case !e.ours:
		e.locateOnDisabledPort(route, v)
	}
}

// locateOnDisabledPort recognizes an exit whose port was down before we came.
func (e *exit) locateOnDisabledPort(route kernel.Route, v *view) {
	for _, p := range v.ports {
		for _, subnet := range p.Addresses {
			if p.side == translate.Edge && !p.Enabled && subnet.Contains(e.Address) && route.Bits < subnet.Bits() {
				e.ours, e.bits, e.Port = true, subnet.Bits(), p.Name
			}
		}
	}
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
		e.locate(route, v)
		answering := slices.IndexFunc(e.hops, func(h kernel.Hop) bool { return !d.exits.prober.dead(h) })
		e.Up = route.Local || answering >= 0
		places[i] = translate.Place{Here: route.Local, Down: e.ours && !e.Up}
		// An exit that only fails its probes keeps its lane: for a prefix with
		// no backup, trying is better than not.
		if len(e.hops) > 0 {
			places[i].Port = e.hops[max(answering, 0)].Link
			if e.lane == 0 {
				e.lane, newLanes = d.exits.takeLane(), true
			}
			if !slices.Equal(e.hops, before.hops) {
				if err := kernel.SetLane(e.lane, e.hops); err != nil {
					failed = err
				}
			}
		}
		changed = changed || e.ours != before.ours || e.ours && e.Exit != before.Exit
	}
	if failed != nil {
		d.note(installing, failed)
	}
	if newLanes {
		d.publishLanes()
	}
	for i, e := range exits {
		d.table.SetPlace(e.Address, places[i])
	}
	if changed {
		signal(d.changed)
	}
}

func (d *Datapath) publishLanes() {
	marks := map[netip.Addr]uint32{}
	for a, e := range d.exits.all {
		if e.lane != 0 {
			marks[a] = kernel.LaneMark(e.lane)
		}
	}
	d.lanes.Store(&marks)
}

func (d *Datapath) placeAllExits() { d.placeExits(slices.Collect(maps.Values(d.exits.all))) }

// forgetRetiredExits reports whether a lane became free.
func (d *Datapath) forgetRetiredExits() (freed bool) {
	for a, e := range d.exits.all {
		if e.retired.IsZero() || e.ours && !e.Up && time.Since(e.retired) < mourning {
			continue
		}
		delete(d.exits.all, a)
		d.table.SetPlace(a, translate.Place{})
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
	p.watch(d.exits.gateways(v))
	d.arp.Replies(p.heard)
	// A probe that cannot be sent goes unanswered, which is all there is to say.
	if p.round(func(hop kernel.Hop, mac [6]byte) { _ = d.arp.Ask(v.byIndex[hop.Link].Link, hop.Gateway, mac) }) {
		d.placeAllExits()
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

package datapath

import (
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/box/exits"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/worker"
	"github.com/asnfwd/asnfwd/internal/wake"
	"github.com/asnfwd/asnfwd/translate"
)

// forExits is the datapath as its exits.Tracker sees it.
type forExits struct{ d *Datapath }

func (x forExits) Ports() exits.Ports {
	v := x.d.view.Load()
	return exits.Ports{Configured: v.ports, ByIndex: v.byIndex}
}

func (x forExits) SetPlace(exit netip.Addr, place translate.Place) {
	x.d.family(exit).table.SetPlace(exit, place)
}

func (x forExits) SetLanes(all map[netip.Addr]exits.Lane, err error) {
	d := x.d
	if err != nil {
		d.note(installing, err)
	}
	v, lanes, multipath := d.view.Load(), map[netip.Addr]worker.Lane{}, map[netip.Addr][]kernel.Hop{}
	for exit, lane := range all {
		lanes[exit] = v.Lane(lane.Number, lane.Hops)
		if lane.Multipath {
			multipath[exit] = lane.Used
		}
	}
	d.shared.Lanes.Store(&lanes)
	if d.fast != nil {
		d.note("choosing among next hops", d.fast.program.SetNextHops(multipath))
	}
}

func (x forExits) ExitsChanged() { wake.Signal(x.d.changed) }

// laneRoutes returns the next hops of one family's lanes, by lane.
func laneRoutes(all map[netip.Addr]exits.Lane, family int) map[int][]kernel.Hop {
	routes := map[int][]kernel.Hop{}
	for exit, lane := range all {
		if len(lane.Used) > 0 && familyOf(exit) == family {
			routes[lane.Number] = lane.Used
		}
	}
	return routes
}

// Decide returns the exit and the locator that a packet from an edge port to an
// address gets at this moment, by the table and the code that forward it.
func (d *Datapath) Decide(address netip.Addr) (translate.Exit, netip.Addr) {
	target := d.family(address).table.Lookup(address)
	return target.Decide()
}

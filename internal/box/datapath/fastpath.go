package datapath

import (
	"cmp"
	"errors"
	"maps"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/box/worker"
	"github.com/asnfwd/asnfwd/translate"
	"github.com/asnfwd/asnfwd/xdp"
)

// fastPath is the BPF program, on whichever hook each port has.
type fastPath struct {
	program  *xdp.Program
	plan     *ports.Plan
	progress []portProgress // by slot
	synced   bool
	shared   *worker.Shared
	// localLink is the index of the link that takes the machine's own packets, or 0.
	localLink int
}

func (d *Datapath) openFastPath(plan *ports.Plan) error {
	v := d.view.Load()
	o := xdp.Options{Settings: settings(v, d.routeFacts()), Ours: len(d.inherited) > 0}
	for _, index := range slices.Sorted(maps.Keys(v.byIndex)) {
		l := v.byIndex[index].Link
		if l.Program != 0 && plan.Foreign(l) != nil {
			o.Foreign = append(o.Foreign, index)
		} else {
			o.Ports = append(o.Ports, index)
		}
	}
	program, err := xdp.Open(o)
	if err != nil {
		return err
	}
	if err := d.startPolicy(program); err != nil {
		return errors.Join(err, program.Close())
	}
	f := &fastPath{program: program, plan: plan, shared: &d.shared}
	if err := cmp.Or(f.follow(v, d.machine, d.routeFacts()), plan.Check(d.machine)); err != nil {
		return errors.Join(err, program.Detach(), program.Close())
	}
	d.fast = f
	return nil
}

func settings(v *view, all routeFacts) xdp.Settings {
	// The program's route lookups may see a link's MTU and not a route's.
	coreMTU := func(family int) int {
		if v.boxes[family].Labelled {
			return v.boxes[family].CoreMTU // The fabric locks its routes' MTUs, and those are seen.
		}
		return kernel.LeastMTU(v.boxes[family].CoreMTU, kernel.LeastMTU(all[family].Cover.MTU, all[family].PartMTU))
	}
	b, survey := v.boxes[ipv4], all[ipv4]
	s := xdp.Settings{
		Range: b.Range, Format: b.Format, Protocol: b.Protocol, Port: b.Port, CoreMTU: coreMTU(ipv4), MSS: b.MSS,
		OneRoute: survey.OneRoute, SinglePath: survey.SinglePath,
	}
	if v.hasIPv6() {
		b, survey = v.boxes[ipv6], all[ipv6]
		s.IPv6 = xdp.Settings6{Range: b.Range, CoreMTU: coreMTU(ipv6), MSS: b.MSS, OneRoute: survey.OneRoute, SinglePath: survey.SinglePath}
	}
	return s
}

// routeFacts is what the program may assume of each family's routes to the locators.
type routeFacts [families]kernel.Survey

func (d *Datapath) routeFacts() (all routeFacts) {
	for _, f := range d.families {
		all[f.index] = d.routeFactsOf(f)
	}
	return all
}

// routeFactsOf adds to a survey what it cannot see: the kernel's BGP routes. If
// there are any, the MTU is taken from the routes to the locators that are in use.
func (d *Datapath) routeFactsOf(f *family) kernel.Survey {
	survey := f.survey
	if survey.Whole {
		return survey
	}
	locators := d.locatorsInUse(f)
	if len(locators) > 0 {
		survey.Cover.MTU = 0
	}
	for _, locator := range locators {
		survey.PartMTU = kernel.LeastMTU(survey.PartMTU, d.router.Route(locator).MTU)
	}
	return survey
}

// locatorsInUse returns those of the exits across the core, and an origin's.
func (d *Datapath) locatorsInUse(f *family) (locators []netip.Addr) {
	locators, _ = d.Exits.Locators(f.index == ipv6)
	origin := f.originLocator.Load()
	if origin != nil {
		locators = append(locators, *origin)
	}
	return locators
}

func (f *fastPath) configure(v *view, survey routeFacts) error {
	return f.program.Configure(settings(v, survey))
}

func (f *fastPath) follow(v *view, m *ports.Machine, survey routeFacts) error {
	return cmp.Or(f.configure(v, survey), f.program.SetLocal(v.localAddresses()), f.setPorts(m))
}

func (f *fastPath) addCounters(totals *worker.Totals) {
	for c := range translate.Known().All() {
		totals[ipv4][c] += f.program.Count(c)
		totals[ipv6][c] += f.program.Count6(c)
	}
}

// refreshNeighbors keeps the neighbors that the program sends to resolved, so
// that it needs no help should this process die.
func (d *Datapath) refreshNeighbors() error {
	if len(d.inherited) > 0 && !d.fast.program.Adopted() && !d.fast.synced {
		// The program that still forwards needs neighbors that we know nothing of.
		return nil
	}
	v := d.view.Load()
	gateways := d.Exits.Probed()
	for _, f := range d.families {
		gateways = slices.AppendSeq(gateways, maps.Keys(f.survey.Gateways))
		// A router beside us has its routes to locators from BGP.
		for _, locator := range d.locatorsInUse(f) {
			gateways = append(gateways, d.router.Route(locator).Hops...)
		}
	}
	links := map[int]bool{}
	for index, p := range v.byIndex {
		links[index] = p.ARP && p.Up
	}
	return kernel.KeepNeighbors(links, gateways, d.Exits.Crowded(), v.hasIPv6())
}

// inherit finds the programs that an earlier process left on the ports, and
// takes them off links that are ports no longer.
func (d *Datapath) inherit() error {
	recorded, err := kernel.RecordedPrograms()
	if err != nil {
		return err
	}
	v := d.view.Load()
	d.inherited = map[uint32]bool{}
	var others []kernel.Link
	for _, l := range v.links {
		if v.byIndex[l.Index] == nil {
			if !ports.IsOwn(l) {
				others = append(others, l)
			}
			continue
		}
		if recorded[l.Program] {
			d.inherited[l.Program] = true
		}
		// A program on the tc hook is known for ours without a record.
		found, _ := kernel.ReadAttachment(l.Index)
		if found.Program != 0 {
			d.inherited[found.Program] = true
		}
	}
	return removePrograms(others, recorded)
}

// removeInherited is for a box on TUN, which lets an earlier program forward
// until its own table is complete.
func (d *Datapath) removeInherited() error {
	return cmp.Or(removePrograms(d.view.Load().links, d.inherited), kernel.RemoveSegmenter())
}

// removePrograms takes every box's program off the links, and no other.
func removePrograms(links []kernel.Link, recorded map[uint32]bool) (err error) {
	for _, l := range links {
		if l.Program != 0 && (recorded[l.Program] || kernel.HasCapability(unix.CAP_SYS_ADMIN)) {
			err = cmp.Or(err, xdp.Remove(l.Index, recorded[l.Program]))
		} else if !ports.IsOwn(l) {
			err = cmp.Or(err, kernel.DetachIngress(l.Index))
		}
	}
	return err
}

package datapath

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/xdp"
)

// fastPath is the XDP program.
type fastPath struct {
	program *xdp.Program
	drivers drivers
}

func openFastPath(v *view, survey kernel.Survey, inherited map[uint32]bool) (*fastPath, error) {
	program, err := xdp.Open(xdp.Options{
		Settings: settings(v, survey),
		Ports:    slices.Sorted(maps.Keys(v.byIndex)),
		Ours:     len(inherited) > 0,
	})
	if err != nil {
		return nil, err
	}
	f := &fastPath{program: program}
	if err := f.follow(v, survey); err != nil {
		return nil, errors.Join(err, program.Detach(), program.Close())
	}
	return f, nil
}

func settings(v *view, survey kernel.Survey) xdp.Settings {
	b := v.box
	// The program's route lookups see a link's MTU but not a route's.
	if mtu := survey.LocatorMTU; mtu != 0 {
		b.CoreMTU = min(mtu, cmp.Or(b.CoreMTU, mtu))
	}
	return xdp.Settings{
		Range: b.Range, Format: b.Format, Protocol: b.Protocol, CoreMTU: b.CoreMTU, MSS: b.MSS,
		OneRoute: survey.OneRoute, SinglePath: survey.SinglePath,
	}
}

func (f *fastPath) configure(v *view, survey kernel.Survey) error {
	return f.program.Configure(settings(v, survey))
}

func (f *fastPath) follow(v *view, survey kernel.Survey) error {
	return cmp.Or(f.configure(v, survey), f.program.SetLocal(v.localAddresses()), f.setPorts(v))
}

func (f *fastPath) setPorts(v *view) error {
	f.drivers = readDrivers(v)
	var ports []xdp.Port
	for index, p := range v.byIndex {
		if p.MAC == nil {
			continue
		}
		features, known := f.drivers[index]
		ports = append(ports, xdp.Port{
			Index: index, Side: p.side, MAC: p.MAC,
			Unfinished:  p.Kind == "veth" || p.Kind == "tuntap" || kernel.IsParavirtual(p.Name),
			MultiBuffer: features.MultiBuffer,
			NoRedirect:  known && !features.Transmits,
		})
	}
	return f.program.SetPorts(ports)
}

func (f *fastPath) addCounters(totals []uint64) error {
	counters, err := f.program.Counters()
	for c, n := range counters {
		totals[c] += n
	}
	return err
}

// refreshNeighbors keeps the neighbors that the program sends to resolved, so
// that it needs no help should this process die.
func (d *Datapath) refreshNeighbors() error {
	v := d.view.Load()
	gateways := slices.AppendSeq(d.exits.gateways(v), maps.Keys(d.survey.Gateways))
	// A router beside us has its routes to locators from BGP.
	for _, e := range d.exits.all {
		if !e.ours && e.locator.IsValid() {
			gateways = append(gateways, d.router.Route(e.locator).Hops...)
		}
	}
	links := map[int]bool{}
	for index, p := range v.byIndex {
		links[index] = p.ARP && p.Up
	}
	return kernel.KeepNeighbors(links, gateways)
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
			others = append(others, l)
		} else if recorded[l.Program] {
			d.inherited[l.Program] = true
		}
	}
	return removePrograms(others, recorded)
}

// removeInherited is for a box on TUN, which lets an earlier program forward
// until its own table is complete.
func (d *Datapath) removeInherited() error { return removePrograms(d.view.Load().links, d.inherited) }

// removePrograms takes every box's program off the links, and no other.
func removePrograms(links []kernel.Link, recorded map[uint32]bool) (err error) {
	for _, l := range links {
		if l.Program != 0 && (recorded[l.Program] || kernel.HasCapability(unix.CAP_SYS_ADMIN)) {
			err = cmp.Or(err, xdp.Remove(l.Index, recorded[l.Program]))
		}
	}
	return err
}

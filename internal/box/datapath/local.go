package datapath

import (
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/box/local"
)

// setLocal brings the way of the machine's own packets up to date.
func (d *Datapath) setLocal() {
	m := local.Machine{Machine: d.machine, Router: d.router, Neighbors: d.neighbors, Exits: map[netip.Addr]string{}}
	if d.slow.icmp == 0 || !m.IsLocal() && d.slow.local.Index() == 0 {
		return
	}
	for _, e := range d.Exits.Own() {
		if e.Up && e.Port != "" {
			m.Exits[e.Address] = e.Port
		}
	}
	for _, f := range d.families {
		m.Families = append(m.Families, local.Family{Locators: f.locators, InUse: d.locatorsInUse(f), Interior: f.survey.Prefixes, HasBGPRoutes: !f.survey.Whole})
	}
	d.note("box.local", d.slow.local.Set(m))
	if d.fast != nil {
		d.fast.localLink = d.slow.local.Index()
	}
}

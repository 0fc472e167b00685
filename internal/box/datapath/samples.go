package datapath

import (
	"slices"

	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/box/sampler"
)

// Sample has take called for one in rate of the packets that enter by the edge
// ports, until stop returns. sampler.Sampler.Subscribe says what take may do.
func (d *Datapath) Sample(rate uint32, take func(*sampler.Sample)) (stop func()) {
	box := sampler.Box{Port: d.carrierOf, Log: d.options.Log}
	if d.fast != nil {
		box.Program = d.fast.program
	}
	for _, f := range d.families {
		box.Tables = append(box.Tables, f.table)
	}
	return d.shared.Sampler.Subscribe(box, rate, take)
}

// carrierOf is sampler.Box.Port.
func (d *Datapath) carrierOf(index int) int {
	p := d.view.Load().byIndex[index]
	switch {
	case p == nil:
		return 0
	case p.Carrier != "":
		return p.Parent
	}
	return index
}

// PresentPorts returns the configured ports that exist.
func (d *Datapath) PresentPorts() []ports.Port {
	return slices.DeleteFunc(slices.Clone(d.view.Load().ports), func(p ports.Port) bool { return p.Index == 0 })
}

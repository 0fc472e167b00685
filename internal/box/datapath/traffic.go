package datapath

import (
	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/flat"
)

// Collect reads the XDP program's samples, which is due a few times a second.
func (d *Datapath) Collect() {
	for _, f := range d.families {
		flat.Collect(f.table)
	}
}

// TakeUsage returns the traffic of a range's family since it was last called.
func (d *Datapath) TakeUsage(r fib.Range) flat.Usage {
	return flat.TakeUsage(d.family(r.Prefix().Addr()).table)
}

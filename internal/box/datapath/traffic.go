package datapath

import (
	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/fwdtable"
)

// Collect reads the BPF program's traffic samples. It must be called a few times a second.
func (d *Datapath) Collect() {
	for _, f := range d.families {
		fwdtable.Collect(f.table)
	}
}

// TakeUsage returns the traffic of a range's family since it was last called.
func (d *Datapath) TakeUsage(r fib.Range) fwdtable.Usage {
	return fwdtable.TakeUsage(d.family(r.Prefix().Addr()).table)
}

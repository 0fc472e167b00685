package datapath

import "github.com/asnfwd/asnfwd/internal/box/flat"

// Collect reads the XDP program's samples, which is due a few times a second.
func (d *Datapath) Collect() { flat.Collect(d.table) }

// TakeUsage returns the traffic since it was last called.
func (d *Datapath) TakeUsage() flat.Usage { return flat.TakeUsage(d.table) }

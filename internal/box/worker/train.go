package worker

import (
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/box/fwdtable"
	"github.com/asnfwd/asnfwd/translate"
)

// train accumulates the traffic of consecutive packets that have the same target and exit,
// so that counting them takes the table's lock only once.
type train struct {
	table  *fwdtable.Table
	target uint32
	exit   netip.Addr
	volume fwdtable.Volume
}

func (t *train) add(table *fwdtable.Table, r *translate.Result, packets int) {
	if r.Target == 0 {
		return
	}
	if table != t.table || r.Target != t.target || r.Exit != t.exit {
		t.book()
		t.table, t.target, t.exit = table, r.Target, r.Exit
	}
	t.volume.Add(fwdtable.Volume{Packets: uint64(packets), Bytes: uint64(r.Length)})
}

func (t *train) book() {
	fwdtable.Count(t.table, t.target, t.exit, t.volume)
	*t = train{}
}

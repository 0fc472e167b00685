package datapath

import (
	"errors"
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/flat"
	"github.com/asnfwd/asnfwd/internal/kernel"
)

// fastPath is the XDP program, which this build does not have yet.
type fastPath struct{}

func (d *Datapath) chooseKind([]kernel.Link) error {
	if d.options.Box.Datapath == "xdp" {
		return errors.New("box.datapath: this build has no XDP program; use tun")
	}
	d.table, d.reason = flat.New(), "this build has no XDP program"
	return nil
}

func (*fastPath) adopted() bool                         { return false }
func (*fastPath) synced() error                         { return nil }
func (*fastPath) leave(*view, bool) error               { return nil }
func (*fastPath) close() error                          { return nil }
func (*fastPath) addCounters([]uint64) error            { return nil }
func (*Datapath) followPorts(*view, []netip.Addr) error { return nil }
func (*Datapath) configureProgram() error               { return nil }
func (*Datapath) refreshNeighbors() error               { return nil }
func removePrograms([]kernel.Link) error                { return nil }

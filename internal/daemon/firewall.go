package daemon

import (
	"errors"
	"slices"

	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/features/fabric/node"
	"github.com/asnfwd/asnfwd/internal/features/firewall"
)

// startFirewall comes first of all, so that a box that fails to start has still
// closed the way in.
func (d *daemon) startFirewall() error {
	box := d.initial.Box
	// If a box runs, the table is its own, and this one is about to be refused.
	if box == nil || datapath.Running() {
		return nil
	}
	if box.Firewall == nil {
		return firewall.Remove()
	}
	return d.openFirewall(box.Firewall)
}

// openFirewall gives the table the ports that the datapath has, in their order.
func (d *daemon) openFirewall(section *config.Firewall) error {
	box := *d.initial.Box
	if box.Firewall = section; box.InFabric() {
		box.Core = slices.Concat(box.Core, []string{node.Uplink})
	}
	opened, err := firewall.Open(box, d.initial.IPv6(), d.log)
	d.firewall.Store(opened)
	return err
}

// setFirewall brings the table in line with a section, or with its absence.
func (d *daemon) setFirewall(next *config.Firewall) error {
	switch running := d.firewall.Load(); {
	case running != nil && next != nil:
		return running.Replace(*next)
	case running != nil:
		d.firewall.Swap(nil).Close()
		return errors.Join(firewall.Remove(), d.datapath.SetKernelPath(""))
	case next == nil:
		return nil
	}
	err := d.datapath.SetKernelPath(firewallIsSet)
	if err == nil {
		err = d.openFirewall(next)
	}
	if err != nil {
		return errors.Join(err, d.datapath.SetKernelPath(""))
	}
	return nil
}

// firewallIsSet is the reason that `status` gives for the ports' being on TUN.
const firewallIsSet = "box.firewall is set"

// configureWith changes the firewall and then the rest, or neither.
func (d *daemon) configureWith(cfg *config.Config) error {
	if cfg.Box == nil {
		return d.router.configure(cfg)
	}
	if err := d.setFirewall(cfg.Box.Firewall); err != nil {
		return err
	}
	err := d.router.configure(cfg)
	if err != nil {
		err = errors.Join(err, d.setFirewall(d.router.cfg.Box.Firewall))
	}
	return err
}

func (d *daemon) closeFirewall() {
	if f := d.firewall.Swap(nil); f != nil {
		f.Close()
	}
}

func (d *daemon) describeFirewall(s *control.Status) {
	f := d.firewall.Load()
	if f == nil {
		return
	}
	const counter = "drop_firewall"
	state := f.Status()
	s.Counters[counter], s.Warnings = state.Dropped, append(s.Warnings, state.Warnings...)
	if s.IPv6 != nil {
		s.IPv6.Counters[counter] = state.Dropped6
	} else {
		s.Counters[counter] += state.Dropped6
	}
}

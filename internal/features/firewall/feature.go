package firewall

import (
	"errors"
	"maps"

	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
)

// Feature is the box.firewall section.
var Feature = component.Feature{
	Name:   "firewall",
	Config: func() config.Section { return new(settings) },
	New:    func(h *component.Host) (component.Component, error) { return newKeeper(h, linuxMachine{h}) },
	Adapt: func(cfg *config.Config, o *datapath.Options) {
		if settingsOf(cfg).on() {
			o.KernelPath = kernelPathReason
		}
	},
	Cleanup: func(cfg *config.Config) error {
		if cfg.Box == nil {
			return nil
		}
		return remove()
	},
}

// kernelPathReason is what `status` says about the ports' being on TUN.
const kernelPathReason = "box.firewall is set"

// drop_firewall counts unsolicited packets toward an inside port.
const dropCounter = "drop_firewall"

var remedies = map[string]string{
	"drop_firewall": "These are normal on the Internet. To let a service be reached, list its port in box.firewall.allow_inbound.",
}

// keeper keeps the firewall in step with the configuration.
type keeper struct {
	// running is nil while the firewall is off.
	running tables
	machine machine
}

// tables is a firewall.
type tables interface {
	Replace(settings) error
	Status() Status
	Close()
}

// machine is all that a keeper does to the kernel.
type machine interface {
	// taken reports whether another process runs a box.
	taken() bool
	open(settings) (tables, error)
	remove() error
	// setKernelPath makes the ports' packets pass netfilter, or with "" lets them bypass it.
	setKernelPath(reason string) error
}

type linuxMachine struct{ host *component.Host }

func (linuxMachine) taken() bool   { return datapath.Running() }
func (linuxMachine) remove() error { return remove() }
func (m linuxMachine) setKernelPath(reason string) error {
	return m.host.Datapath.SetKernelPath(reason)
}

func (m linuxMachine) open(s settings) (tables, error) {
	f, err := open(s, m.host.Config.IPv6(), m.host.Log)
	if err != nil {
		return nil, err
	}
	return f, nil
}

// newKeeper writes the table at once, so that a box that then fails to start has
// still closed the way in.
func newKeeper(h *component.Host, m machine) (_ component.Component, err error) {
	k, s := &keeper{machine: m}, settingsWithPorts(h.Config)
	switch {
	case h.Config.Box == nil:
		return k, nil
	case m.taken():
		return k, nil // The table is the running box's, and this daemon is about to be refused.
	case !s.on():
		return k, m.remove()
	}
	k.running, err = m.open(s)
	return k, err
}

func (k *keeper) Handle(event component.Event) error {
	running := k.running
	switch e := event.(type) {
	case component.Reloading:
		return k.change(settingsWithPorts(e.Config))
	case component.Stop:
		if running != nil {
			running.Close()
		}
	case *component.Status:
		if running != nil {
			e.OffLoop(func() { addStatus(e.Status, running.Status()) })
		}
	case *component.Page:
		maps.Copy(e.Remedies, remedies)
	}
	return nil
}

func (k *keeper) change(next settings) error {
	switch {
	case k.running != nil && next.on():
		return k.running.Replace(next)
	case k.running != nil:
		k.running.Close()
		k.running = nil
		return errors.Join(k.machine.remove(), k.machine.setKernelPath(""))
	case !next.on():
		return nil
	}
	err := k.machine.setKernelPath(kernelPathReason)
	if err == nil {
		k.running, err = k.machine.open(next)
	}
	if err != nil {
		return errors.Join(err, k.machine.setKernelPath(""))
	}
	return nil
}

func addStatus(s *control.Status, own Status) {
	s.Counters[dropCounter], s.Warnings = own.Dropped, append(s.Warnings, own.Warnings...)
	if s.IPv6 != nil {
		s.IPv6.Counters[dropCounter] = own.Dropped6
	} else {
		s.Counters[dropCounter] += own.Dropped6
	}
}

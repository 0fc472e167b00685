package firewall

import (
	"errors"
	"maps"
	"slices"

	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
)

// Feature is the box.firewall section.
var Feature = component.Feature{
	Name:   "firewall",
	Config: func() config.Section { return new(settings) },
	New:    newKeeper,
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
	host *component.Host
	// running is nil while the firewall is off.
	running *firewall
}

// newKeeper writes the table at once, so that a box that then fails to start has
// still closed the way in.
func newKeeper(h *component.Host) (component.Component, error) {
	k, s := &keeper{host: h}, settingsOf(h.Config)
	switch {
	case h.Config.Box == nil:
		return k, nil
	case datapath.Running():
		return k, nil // The table is the running box's, and this daemon is about to be refused.
	case !s.on():
		return k, remove()
	}
	return k, k.open(s)
}

// open gives the table the ports that the datapath has, in the same order.
func (k *keeper) open(s settings) (err error) {
	box := *k.host.Config.Box
	box.Core = slices.Concat(box.Core, box.VirtualCore)
	k.running, err = open(box, s, k.host.Config.IPv6(), k.host.Log)
	return err
}

func (k *keeper) Handle(event component.Event) error {
	running := k.running
	switch e := event.(type) {
	case component.Reloading:
		return k.change(settingsOf(e.Config))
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
		return errors.Join(remove(), k.host.Datapath.SetKernelPath(""))
	case !next.on():
		return nil
	}
	err := k.host.Datapath.SetKernelPath(kernelPathReason)
	if err == nil {
		err = k.open(next)
	}
	if err != nil {
		return errors.Join(err, k.host.Datapath.SetKernelPath(""))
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

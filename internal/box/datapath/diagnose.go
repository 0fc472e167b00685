package datapath

import (
	"cmp"
	"os"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/box/tun"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/xdp"
)

// Diagnosis is what a box would do on this machine.
//
//reference:json doctor
type Diagnosis struct {
	Healthy bool `json:"healthy"` // true if no finding is a warning or an error
	// Datapath is the slowest datapath among the ports, or none if the box would not start.
	Datapath       string         `json:"datapath"`
	DatapathReason string         `json:"datapath_reason,omitempty"` // why that datapath would be chosen
	Ports          []control.Port `json:"ports"`                     // the ports, as the box would set them up
	Findings       ports.Findings `json:"findings"`                  // the result of each check
}

// Diagnose goes the way of Open as far as it can without changing anything.
func Diagnose(o Options) (Diagnosis, error) {
	links, err := kernel.Links()
	if err != nil {
		return Diagnosis{}, err
	}
	d := &Datapath{options: o, box: o.Box, kernelPath: o.KernelPath, families: newFamilies(o)}
	d.setLinks(links)
	if d.router, err = kernel.NewRouter(); err != nil {
		return Diagnosis{}, err
	}
	defer d.router.Close()
	for _, f := range d.families {
		if f.survey, err = f.interior.Read(nil); err != nil {
			return Diagnosis{}, err
		}
	}
	found := d.obstacles(links)
	var choices map[int]ports.Choice
	var whole ports.Choice
	plan, err := d.tryPlan()
	switch {
	case err == nil:
		choices, whole = plan.Choices, plan.Slowest(d.machine)
	case d.machine.Insists():
		whole = ports.Choice{Hook: "none", Reason: oneLine(err)}
		found.Add(ports.Fault, "datapath", "box.datapath: %s", whole.Reason)
	default:
		whole = ports.Choice{Hook: ports.TUN, Reason: cmp.Or(o.KernelPath, oneLine(err))}
	}
	described := describePorts(d.machine, choices, whole)
	if slices.ContainsFunc(found, func(f ports.Finding) bool { return f.Level == ports.Fault }) {
		whole = ports.Choice{Hook: "none"}
	}
	d.noteStop(&found, whole.Hook, choices)
	for _, f := range d.examine(choices) {
		// A port that keeps the box from starting has been dealt with.
		if !slices.ContainsFunc(found, func(fault ports.Finding) bool { return fault.Level == ports.Fault && fault.Subject == f.Subject }) {
			found = append(found, f)
		}
	}
	return Diagnosis{len(found.Warnings()) == 0, string(whole.Hook), whole.Reason, described, found}, nil
}

// obstacles finds what would keep a box from starting on any datapath.
func (d *Datapath) obstacles(links []kernel.Link) (found ports.Findings) {
	fault := func(subject string, err error) {
		if err != nil {
			text, advice, _ := strings.Cut(err.Error(), "; ")
			found.Add(ports.Fault, subject, "%s", text).Advise(advice)
		}
	}
	for _, p := range d.view.Load().ports {
		fault(p.Name, p.Check(links))
	}
	if d.options.ipv6() {
		fault("ipv6", ports.CheckIPv6())
	}
	fault("privileges", checkCapabilities())
	if device, err := os.OpenFile(tun.Path, os.O_RDWR, 0); err != nil {
		fault("tun", explainTUN(err))
	} else {
		fault("tun", device.Close())
	}
	if slices.ContainsFunc(links, func(l kernel.Link) bool { return l.Name == icmpLink }) {
		found.Add(ports.Note, "daemon", "a box is running here; this is what it would do after a restart")
		return found
	}
	for _, p := range d.view.Load().ports {
		name := tunName(p.Slot)
		if slices.ContainsFunc(links, func(l kernel.Link) bool { return l.Name == name }) {
			fault(name, errNameTaken(name))
		}
	}
	return found
}

// tryPlan also loads the program, since only the kernel knows whether it takes
// it. Whether a driver does cannot be known without attaching it.
func (d *Datapath) tryPlan() (*ports.Plan, error) {
	recorded, err := kernel.RecordedPrograms()
	if err != nil {
		return nil, err
	}
	plan, err := planHooks(d.machine, d.options.Box, recorded)
	if err != nil {
		return nil, err
	}
	program, err := xdp.Open(xdp.Options{Settings: settings(d.view.Load(), routeFacts{})})
	if err != nil {
		return nil, err
	}
	return plan, program.Close()
}

func (d *Datapath) noteStop(found *ports.Findings, hook ports.Hook, choices map[int]ports.Choice) {
	persist := d.options.Box.Persist
	switch {
	case hook == "none":
	case hook == ports.TUN && persist:
		found.Add(ports.Note, "persist", "a port on TUN stops forwarding with the daemon, whatever box.persist says")
	case hook == ports.TUN:
		found.Add(ports.Fine, "persist", "forwarding stops with the daemon")
	case d.machine.FilteredFirst(choices, kernel.Accepts):
		found.Add(ports.Note, "persist", "the packets that a tc filter accepts before the box's program sees them stop with the daemon")
	case d.machine.FilteredFirst(choices, kernel.ProgramDecides):
		found.Add(ports.Note, "persist", "any packets that another BPF program accepts before the box's sees them stop with the daemon")
	case persist:
		found.Add(ports.Fine, "persist", "forwarding goes on after a crash or a stop, until `asnfwd cleanup`")
	default:
		found.Add(ports.Fine, "persist", "forwarding goes on after a crash, and ends with a clean stop")
	}
}

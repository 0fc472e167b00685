package datapath

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/translate"
)

// Status is the state of a datapath.
type Status struct {
	// Kind is tun or xdp, and Reason says why.
	Kind, Reason string
	// Counters has every counter, also at zero. Drops are named drop_<reason>,
	// and traffic that is left to the kernel pass_<class>.
	// Counters6 is the same for IPv6, and nil while that is off.
	Counters, Counters6 map[string]uint64
	Warnings            []string
}

// Status returns the state at this moment.
func (d *Datapath) Status() Status {
	links, _ := kernel.Links() // without them, one counter reads low
	d.mu.Lock()
	defer d.mu.Unlock()
	s := Status{Kind: "tun", Reason: d.reason, Warnings: slices.Clone(d.warnings)}
	totals := d.slow.counters()
	if d.fast != nil {
		s.Kind = "xdp"
		if !d.closed {
			d.fast.addCounters(&totals)
		}
	}
	seen, seen6 := d.census.Totals()
	s.Counters = withNames(seen, &totals[ipv4])
	delete(s.Counters, translate.DropCoreTooNarrow.String())
	if d.options.ipv6() {
		s.Counters6 = withNames(seen6, &totals[ipv6])
		for _, name := range []string{translate.Fragmented.String(), translate.DropCoreFragment.String(), counterNames[dropReversePath]} {
			delete(s.Counters6, name)
		}
	}
	var overflow uint64
	for _, index := range d.slow.tuns {
		overflow += ports.LinkAt(links, index).Dropped
	}
	s.Counters["drop_queue_full"] = overflow
	return s
}

// withNames adds one family's totals to what the census has seen of it.
func withNames(counters map[string]uint64, totals *[numCounters]uint64) map[string]uint64 {
	for c := range translate.Known().All() {
		// The census sees all that is passed, on either datapath.
		if !strings.HasPrefix(c.String(), "pass_") {
			counters[c.String()] += totals[c]
		}
	}
	for c, name := range counterNames {
		counters[name] += totals[c]
	}
	return counters
}

// note keeps an activity's failure as a warning until it next succeeds.
func (d *Datapath) note(activity string, err error) {
	if err == nil {
		delete(d.faults, activity)
	} else {
		d.faults[activity] = activity + ": " + oneLine(err)
	}
}

func (d *Datapath) noteExterior(f *family, protocols kernel.Protocols) {
	for p, exterior := range protocols {
		if exterior && p != unix.RTPROT_BGP {
			d.note(f.naming(fmt.Sprintf("the kernel's routes of protocol %d", p)), fmt.Errorf(
				"over %d of them, so they are taken for BGP's and are not native; list your own prefixes in box.native", kernel.InteriorLimit))
		}
	}
}

// checkHealth works out the warnings, and logs those that are new.
func (d *Datapath) checkHealth() {
	v := d.view.Load()
	warnings := slices.Concat(v.warnings(), d.exits.warnings(), slices.Sorted(maps.Values(d.faults)))
	if d.fast != nil {
		for _, objection := range v.objections(d.fast.drivers) {
			warnings = append(warnings, objection+"; or set box.datapath to tun")
		}
	}
	if v.hasIPv6() {
		warnings = append(warnings, ports.WarningsIPv6(d.options.Box, v.all)...)
	}
	for _, f := range d.families {
		for _, w := range f.table.Warnings() {
			warnings = append(warnings, f.naming(w))
		}
		if !d.reachesLocators(f, v) {
			warnings = append(warnings, f.naming(fmt.Sprintf("no route toward the locators by a core port, so nothing can be translated; run `ip route add %s via CORE-ROUTER`", f.locators)))
		}
	}
	// A count in a warning does not make it a new one.
	gist := func(w string) string {
		return strings.Join(slices.DeleteFunc(strings.Fields(w), func(word string) bool { return strings.Trim(word, "0123456789") == "" }), " ")
	}
	for _, w := range warnings {
		if !slices.ContainsFunc(d.warnings, func(old string) bool { return gist(old) == gist(w) }) {
			d.options.Log.Warn(w)
		}
	}
	d.warnings = warnings
}

// reachesLocators tries the range, then some locators in use: a router beside
// us has a route for each rather than one for all.
func (d *Datapath) reachesLocators(f *family, v *view) bool {
	reaches := func(a netip.Addr) bool { return a.IsValid() && v.leadsToCore(d.router.Route(a)) }
	if reaches(f.locators.Addr().Next()) || reaches(f.originLocator) {
		return true
	}
	ours, remote := false, false
	for _, e := range d.exits.all {
		if familyOf(e.Address) != f.index {
			continue
		}
		if reaches(e.locator) {
			return true
		}
		ours, remote = ours || e.ours, remote || !e.ours
	}
	// A box that holds every exit has nothing to translate.
	return ours && !remote
}

func (v *view) warnings() (warnings []string) {
	warn := func(format string, args ...any) { warnings = append(warnings, fmt.Sprintf(format, args...)) }
	edgeMTU := 0
	for _, p := range v.ports {
		switch {
		case p.Index == 0:
			warn("%s: interface %s is gone; it will be used again when it returns", p.Key(), p.Name)
			continue
		case !p.Up:
			warn("%s: %s is down; check its cable, or run `ip link set %[2]s up`", p.Key(), p.Name)
		case !p.Forwarding:
			warn("forwarding is off on %s, so nothing passes through it; run `sysctl net.ipv4.ip_forward=1`", p.Name)
		}
		if p.Side == translate.Edge {
			edgeMTU = max(edgeMTU, p.MTU)
		}
	}
	for _, l := range v.links {
		// The kernel looks such a source up by our rule for the port.
		if l.StrictSource && l.Forwarding && len(l.Addresses) > 0 && l.Name != "lo" && !l.InVRF && !ports.IsOwn(l) && v.byIndex[l.Index] == nil {
			warn("strict rp_filter on %s, which is not a port, drops what it forwards to one; make it a port, or set its rp_filter to 2", l.Name)
		}
	}
	if needed := edgeMTU + v.boxes[len(v.boxes)-1].Overhead(); v.coreMTU != 0 && v.coreMTU < needed {
		warn("the core MTU of %d leaves no room to translate a packet of %d bytes, so hosts must send smaller ones; raise it to %d, or set box.clamp_mss for hosts that filter ICMP",
			v.coreMTU, edgeMTU, needed)
	}
	return warnings
}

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
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/translate"
)

// Status is the state of a datapath.
type Status struct {
	// Kind is the slowest of the ports' hooks, and Reason says why.
	Kind, Reason string
	Ports        []control.Port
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
	overall := d.overall()
	s := Status{Kind: string(overall.Hook), Reason: overall.Reason, Ports: d.portStatus(), Warnings: slices.Clone(d.warnings)}
	totals := d.slow.counters()
	if d.fast != nil && !d.closed {
		d.fast.addCounters(&totals)
	}
	seen, seen6 := d.passed.Totals()
	s.Counters = totals.Name(ipv4, seen)
	delete(s.Counters, translate.DropCoreTooNarrow.String())
	if d.options.ipv6() {
		s.Counters6 = totals.Name(ipv6, seen6)
		for _, name := range []string{translate.Fragmented.String(), translate.DropCoreFragment.String()} {
			delete(s.Counters6, name)
		}
	}
	overflow := d.slow.path.Overflow()
	for _, l := range links {
		if slices.Contains(d.slow.tuns, l.Index) || l.Index == d.slow.local.Index() || l.Name == kernel.SegmenterTx || d.slow.path.Owns(l.Index) {
			overflow += l.Dropped
		}
	}
	s.Counters["drop_queue_full"] = overflow
	return s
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
	warnings := slices.Concat(d.examine(d.choices()).Warnings(), d.checkProgress(), d.Exits.Warnings(), slices.Sorted(maps.Values(d.faults)))
	for _, f := range d.families {
		for _, w := range f.table.Warnings() {
			warnings = append(warnings, f.naming(w))
		}
	}
	d.judgeSurvival()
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

// examine makes the checks that a running box and Diagnose share.
func (d *Datapath) examine(choices map[int]ports.Choice) ports.Findings {
	found := d.machine.Examine(choices)
	for _, f := range d.families {
		switch {
		case d.options.Box.IsBorder():
		case d.options.Box.Transport != nil:
			found.Add(ports.Fine, "locators", "%v adds a route to each locator of %v that is in use", d.options.Box.Transport, f.locators)
		case d.reachesLocators(f, d.view.Load()):
			found.Add(ports.Fine, "locators", "the route to %v leaves by a core port", f.locators)
		case f.table == nil && !f.survey.Whole:
			found.Add(ports.Note, "locators", "no one route serves %v, so the box depends on the kernel's BGP routes to each locator", f.locators)
		default:
			found.Add(ports.Warning, "locators", "%s", f.naming("no route toward the locators by a core port, so nothing can be translated")).
				Run("ip", "route", "add", f.locators.String(), "via", d.coreRouter(f))
		}
	}
	return found
}

// coreRouter returns the one gateway on the core ports, or else a placeholder.
func (d *Datapath) coreRouter(f *family) string {
	v := d.view.Load()
	gateways := slices.DeleteFunc(slices.Collect(maps.Keys(f.survey.Gateways)), func(h kernel.Hop) bool {
		return v.SideOf(h.Link) != translate.Core || h.Gateway.IsLinkLocalUnicast()
	})
	if len(gateways) != 1 {
		return "CORE-ROUTER"
	}
	return gateways[0].Gateway.String()
}

// reachesLocators tries the range, then some locators in use: a router beside
// us has a route for each rather than one for all.
func (d *Datapath) reachesLocators(f *family, v *view) bool {
	reaches := func(a netip.Addr) bool { return v.LeadsToCore(d.router.Route(a)) }
	// A box that holds every exit has nothing to translate.
	_, allOwn := d.Exits.Locators(f.index == ipv6)
	return reaches(f.locators.Addr().Next()) || slices.ContainsFunc(d.locatorsInUse(f), reaches) || allOwn
}

package daemon

import (
	"fmt"
	"net/netip"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/control"
)

// lookup also returns the BGP route in use, if there is one.
func (r *router) lookup(table *fib.Table, address netip.Addr) (l control.Lookup, inUse *speaker.Route) {
	e, found := table.Lookup(address)
	if r.cfg.Box.IsBorder() {
		e.Locator, e.OriginLocator = netip.Addr{}, netip.Addr{}
	}
	l = control.Lookup{
		Address: address, Prefix: orNull(e.Prefix), Origin: orNull(e.Origin), Exit: orNull(e.Exit),
		Locator: orNull(e.Locator), Backup: orNull(e.Backup), Source: "bgp", Exits: e.Tied(),
	}
	if l.Exits == nil {
		l.Exits = []netip.Addr{}
		if len(e.Offers) > 0 {
			l.Exits = append(l.Exits, e.Offers[0].Exit)
		}
	}
	switch {
	case !found:
		l.Source, l.Rule, l.Reason = "none", "no_route", "no prefix matches, so it goes plain, by the kernel's routes"
		return l, nil
	case e.Local && e.Origin != 0:
		l.Source = "static"
	case e.Local:
		l.Source = "native"
	default:
		if route, ok := r.speaker.Best(e.Prefix, e.Exit); ok {
			l.Path, l.Neighbor, inUse = route.Path, orNull(route.Neighbor), &route
		}
	}
	l.Rule, l.Reason = r.rule(table, e)
	l.Reason += r.steered(table, e)
	if r.datapath != nil {
		r.askDatapath(&l)
	}
	return l, inUse
}

// askDatapath corrects an answer from the routing table where the box forwards
// otherwise: it may have found an exit down, or use no origin locators.
func (r *router) askDatapath(l *control.Lookup) {
	exit, locator := r.datapath.Decide(l.Address)
	moved := exit.Address.IsValid() && l.Exit != nil && exit.Address != *l.Exit
	switch {
	case locator.IsValid() && locator == exit.Locator && moved:
		l.Rule, l.Reason = "exit_locator", fmt.Sprintf("this box does not use exit %s now, so it is translated to the locator of exit %s", *l.Exit, exit.Address)
		l.Exit, l.Locator = &exit.Address, &locator
	case locator.IsValid() && locator == exit.Locator && l.Rule == "origin_locator":
		l.Rule, l.Reason, l.Locator = "exit_locator", "this box uses no locator of its origin, so it is translated to its exit's locator", &locator
	case locator.IsValid():
		l.Locator = &locator
	case moved && l.Rule != "local_exit" && (exit.Port != 0 || exit.Here):
		l.Rule, l.Reason = "local_exit", fmt.Sprintf("this box does not use exit %s now, so it goes plain to exit %s, which is here", *l.Exit, exit.Address)
		l.Exit = &exit.Address
	}
}

func (r *router) rule(table *fib.Table, e fib.Entry) (rule, reason string) {
	for _, exit := range table.Ways(e.Target) {
		if r.box == nil {
			break
		}
		x, here := r.box.Exit(exit)
		switch {
		case here && x.Up && x.Port == "":
			return "local_exit", "its exit is this machine, so it goes plain, by the kernel's routes"
		case here && x.Up:
			return "local_exit", fmt.Sprintf("its exit is behind edge port %s, so it goes plain to that exit", x.Port)
		}
	}
	switch {
	case e.Discard:
		return "discard", "its next hop leads to a discard route, so the box where it enters drops it"
	case r.cfg.Box.IsBorder() && !e.Native:
		return "no_locator", "no edge port leads to its exit now, and this box has no core port, so it goes plain, by the kernel's routes"
	case e.Set != 0 && e.Locator != table.ExitLocator(e.Exit):
		return "set_locator", fmt.Sprintf("exits %v are tied, so it is translated to their set's locator, and each router takes the nearest", table.Ways(e.Target))
	case e.Set != 0:
		return "exit_locator", "its set of exits is changing in the core, so for a moment it is translated to its best exit's locator"
	case e.Native:
		return "native", "it is one of our own prefixes, so it goes plain, by the kernel's routes"
	case e.OriginLocator.IsValid() && e.Local:
		return "origin_locator", fmt.Sprintf("box.static gives it to AS %d, so it is translated to that origin's locator", e.Origin)
	case e.OriginLocator.IsValid():
		return "origin_locator", fmt.Sprintf("the locator of AS %d leads to its own exit, so it is translated to that", e.Origin)
	case !e.Locator.IsValid():
		return "no_locator", "no locator leads to its exit, so it goes plain, by the kernel's routes"
	}
	why := fmt.Sprintf("the locator of AS %d leads to another exit", e.Origin)
	locator, ok := table.Range().Origin(e.Origin)
	switch {
	case e.Origin == 0:
		why = "its path names no single origin"
	case !ok:
		why = fmt.Sprintf("AS %d has no locator in %s", e.Origin, table.Range())
	case !table.Announced(locator):
		why = fmt.Sprintf("the locator of AS %d is not announced", e.Origin)
	}
	return "exit_locator", why + ", so it is translated to its exit's locator"
}

// asLocator explains an address that was copied from a packet inside the core.
func asLocator(table *fib.Table, address netip.Addr) string {
	exit := table.ExitOf(address)
	if !exit.IsValid() {
		return ""
	}
	set := table.SetOf(address)
	if set != nil {
		return fmt.Sprintf("; inside the core this address is the locator of the nearest of exits %v", set.Members)
	}
	if asn, ok := table.Range().ASN(address); ok {
		return fmt.Sprintf("; inside the core this address is the locator of AS %d, and leads to exit %s", asn, exit)
	}
	return fmt.Sprintf("; inside the core this address is the locator of exit %s", exit)
}

// steered says why a prefix does not leave by BGP's best exit, if it does not.
func (r *router) steered(table *fib.Table, e fib.Entry) string {
	if len(e.Offers) == 0 || e.Offers[0].Exit == e.Exit {
		return ""
	}
	best, effect := e.Offers[0], r.effect(table)
	why := fmt.Sprintf("AS %d is pinned or balanced", best.Origin)
	switch {
	case effect.Down[best.Exit]:
		why = "it is down"
	case effect.Drained[best.Exit]:
		why = "it is drained"
	case effect.PrefixPins[e.Prefix] == e.Exit:
		why = "the prefix is pinned"
	}
	return fmt.Sprintf("; the best path is by %s, but %s", best.Exit, why)
}

package daemon

import (
	"fmt"
	"net/netip"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/daemon/control"
)

func (r *router) lookup(address netip.Addr) control.Lookup {
	e, found := r.table.Lookup(address)
	l := control.Lookup{
		Address: address, Prefix: orNull(e.Prefix), Origin: orNull(e.Origin), Exit: orNull(e.Exit),
		Locator: orNull(e.Locator), Backup: orNull(e.Backup), Source: "bgp",
	}
	switch {
	case !found:
		l.Source, l.Rule, l.Reason = "none", "no_route", "no prefix matches, so it goes plain, by the kernel's routes"+r.asLocator(address)
		return l
	case e.Local && e.Origin != 0:
		l.Source = "static"
	case e.Local:
		l.Source = "native"
	default:
		if route, ok := r.speaker.Best(e.Prefix, e.Exit); ok {
			l.Path, l.Neighbor = route.Path, orNull(route.Neighbor)
		}
	}
	l.Rule, l.Reason = r.rule(e)
	l.Reason += r.steered(e) + r.asLocator(address)
	return l
}

func (r *router) rule(e fib.Entry) (rule, reason string) {
	if r.box != nil {
		switch x, here := r.box.Exit(e.Exit); {
		case here && x.Up && x.Port == "":
			return "local_exit", "its exit is this machine, so it goes plain, by the kernel's routes"
		case here && x.Up:
			return "local_exit", fmt.Sprintf("its exit is behind edge port %s, so it goes plain to that exit", x.Port)
		}
	}
	switch {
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
	if locator, ok := r.cfg.Range.Origin(e.Origin); e.Origin == 0 {
		why = "its path names no single origin"
	} else if !ok {
		why = fmt.Sprintf("AS %d has no locator in %s", e.Origin, r.cfg.Range)
	} else if !r.table.Announced(locator) {
		why = fmt.Sprintf("the locator of AS %d is not announced", e.Origin)
	}
	return "exit_locator", why + ", so it is translated to its exit's locator"
}

// asLocator explains an address that was copied from a packet inside the core.
func (r *router) asLocator(address netip.Addr) string {
	exit := r.table.ExitOf(address)
	if !exit.IsValid() {
		return ""
	}
	if asn, ok := r.cfg.Range.ASN(address); ok {
		return fmt.Sprintf("; inside the core this address is the locator of AS %d, and leads to exit %s", asn, exit)
	}
	return fmt.Sprintf("; inside the core this address is the locator of exit %s", exit)
}

// steered says why a prefix does not leave by BGP's best exit, if it does not.
func (r *router) steered(e fib.Entry) string {
	if len(e.Offers) == 0 || e.Offers[0].Exit == e.Exit {
		return ""
	}
	best, effect := e.Offers[0], r.effect()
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

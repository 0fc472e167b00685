// Package ports knows a box's interfaces: which links carry its packets, on
// which hook each can run the fast path, and what about the machine stands in
// the way. It changes nothing, so the daemon and `asnfwd doctor` share it.
package ports

import (
	"fmt"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/translate"
)

// OwnPrefix starts the name of every link that a box makes.
const OwnPrefix = "asnfwd"

// IsOwn reports whether a box made the link.
func IsOwn(l kernel.Link) bool { return strings.HasPrefix(l.Name, OwnPrefix) }

// Port is a link whose packets the box takes. While the link is missing, only
// its Name is set.
type Port struct {
	kernel.Link
	Side translate.Side
	// Slot is the port's place in the configuration, edge ports first.
	Slot int
	// Carrier is empty for a configured port. Otherwise this is a rider: a
	// macvlan on the port of that name, whose Side and Slot it has. VRRP
	// receives on one, and may make and delete it at any time.
	Carrier string
}

// Key is where the configuration names the port.
func (p *Port) Key() string {
	if p.Side == translate.Edge {
		return "box.edge"
	}
	return "box.core"
}

// Find returns the configured ports by Slot, and then their riders.
func Find(box config.Box, links []kernel.Link) []Port {
	names := slices.Concat(box.Edge, box.Core)
	var all []Port
	for i, name := range names {
		p := Port{Link: kernel.Link{Name: name}, Side: translate.Edge, Slot: i}
		if i >= len(box.Edge) {
			p.Side = translate.Core
		}
		at := slices.IndexFunc(links, func(l kernel.Link) bool { return l.Name == name })
		if at >= 0 {
			p.Link = links[at]
		}
		all = append(all, p)
	}
	for _, l := range links {
		if l.Kind != "macvlan" || l.Parent == 0 || l.Master != 0 || slices.Contains(names, l.Name) {
			continue
		}
		at := slices.IndexFunc(all, func(p Port) bool { return p.Index == l.Parent })
		if at >= 0 {
			all = append(all, Port{Link: l, Side: all[at].Side, Slot: at, Carrier: all[at].Name})
		}
	}
	return all
}

// LinkAt returns the link with an index, or the zero Link.
func LinkAt(links []kernel.Link, index int) kernel.Link {
	at := slices.IndexFunc(links, func(l kernel.Link) bool { return l.Index == index })
	if at >= 0 {
		return links[at]
	}
	return kernel.Link{}
}

// Check says why a link cannot be a port, if it cannot.
func (p *Port) Check(links []kernel.Link) error {
	var found []string
	for _, l := range links {
		if l.Name != "lo" && !IsOwn(l) {
			found = append(found, l.Name)
		}
	}
	switch {
	case p.Index == 0 && len(found) == 0:
		return fmt.Errorf("%s: no interface %q, nor any other in this network namespace; start the box where its ports are", p.Key(), p.Name)
	case p.Index == 0:
		return fmt.Errorf("%s: no interface %q (found: %s); name one of those, or create it first", p.Key(), p.Name, strings.Join(found, ", "))
	case !slices.Contains(found, p.Name), p.InVRF && p.Master == 0:
		return fmt.Errorf("%s: %s cannot be a port; name an interface that leads to another machine", p.Key(), p.Name)
	case p.InVRF:
		return fmt.Errorf("%s: %s is in the VRF %s, and a box works by the main table; take it out, or run the box in a network namespace", p.Key(), p.Name, LinkAt(links, p.Master).Name)
	case p.Master != 0:
		master := LinkAt(links, p.Master).Name
		return fmt.Errorf("%s: %s is part of %s, so it routes nothing itself; name %s instead", p.Key(), p.Name, master, master)
	}
	return nil
}

// Package ports knows a box's interfaces: which links carry its packets, on
// which hook each can run the fast path, and what about the machine stands in
// the way. It changes nothing, so the daemon and `asnfwd doctor` share it.
package ports

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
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
	// Slot numbers the port's TUN link and routing tables.
	Slot int
	// Pattern is the one that chose the port, or empty if the configuration names it.
	Pattern string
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

// Owner returns the name of the configured port: this one, or the one that it rides on.
func (p *Port) Owner() string { return cmp.Or(p.Carrier, p.Name) }

// LinkAt returns the link with an index, or the zero Link.
func LinkAt(links []kernel.Link, index int) kernel.Link {
	at := slices.IndexFunc(links, func(l kernel.Link) bool { return l.Index == index })
	if at >= 0 {
		return links[at]
	}
	return kernel.Link{}
}

// Check says why a link cannot be a port, if it cannot. A missing one may yet come.
func (p *Port) Check(links []kernel.Link) error {
	switch {
	case p.Name == "lo", IsOwn(p.Link), p.InVRF && p.Master == 0:
		return fmt.Errorf("%s: %s cannot be a port; name an interface that leads to another machine", p.Key(), p.Name)
	case p.InVRF:
		return fmt.Errorf("%s: %s is in the VRF %s, and a box works by the main table; take it out, or run the box in a network namespace", p.Key(), p.Name, LinkAt(links, p.Master).Name)
	case p.Master != 0:
		master := LinkAt(links, p.Master).Name
		return fmt.Errorf("%s: %s is part of %s, so it routes nothing itself; name %s instead", p.Key(), p.Name, master, master)
	}
	return nil
}

package routerconfig

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/internal/config"
)

// Beside is the router on the same machine as a box that has no core port. It feeds
// the box, and installs no Internet route in the kernel.
type Beside struct {
	Session
	// SessionOnly leaves out all that changes the kernel's routes.
	SessionOnly bool
	// Fallbacks are the gateways of the kernel's default routes, by the names of Families.
	Fallbacks map[string][]netip.Addr
	// Tags and LargeTags are the communities that mark a customer's route, each as its numbers.
	Tags      [][2]uint32
	LargeTags [][3]uint32
}

// BesideBorder works out the side of a border's iBGP feed, or of the first one if
// neighbor is unset. server overrides asnfwd's address.
func BesideBorder(cfg *config.Config, neighbor, server netip.Addr) (Beside, error) {
	at := slices.IndexFunc(cfg.BGP.Neighbors, func(n config.Neighbor) bool {
		return n.Beside && (n.Address == neighbor || !neighbor.IsValid())
	})
	if at < 0 {
		return Beside{}, fmt.Errorf("%s is neither an iBGP feed nor a core router; see bgp.neighbors", neighbor)
	}
	n := cfg.BGP.Neighbors[at]
	b := Beside{Session: sessionOf(cfg, n, server), Fallbacks: map[string][]netip.Addr{}, LargeTags: n.LargeCustomers}
	for _, c := range n.Customers {
		b.Tags = append(b.Tags, [2]uint32{c >> 16, c & 0xffff})
	}
	switch {
	case b.Server.Is6() != b.Local.Is6():
		return b, fmt.Errorf("asnfwd's address is not known in the family of %s; give that neighbor a local_address", b.Local)
	case b.Server == b.Local:
		return b, fmt.Errorf("%s is the address of both the router and asnfwd; give that neighbor \"local_address: 127.0.0.2\"", b.Local)
	}
	return b, nil
}

// AddFallback adds a gateway for the default route of its family.
func (b *Beside) AddFallback(gateway netip.Addr) error {
	family := "ipv4"
	if gateway.Is6() {
		family = "ipv6"
	}
	switch {
	case !gateway.IsGlobalUnicast():
		return fmt.Errorf("%s cannot be a gateway; give an upstream's address", gateway)
	case !slices.Contains(b.Families(), family):
		return fmt.Errorf("%s is of an address family that the session does not carry; see locator_prefix6 and the neighbor's families", gateway)
	}
	if !slices.Contains(b.Fallbacks[family], gateway) {
		b.Fallbacks[family] = append(b.Fallbacks[family], gateway)
	}
	return nil
}

// Write returns the configuration for one of Routers.
func (b Beside) Write(router string) (string, error) { return b.fill(router, router+"-border.tmpl", b) }

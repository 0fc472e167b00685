// Package bgp speaks BGP and reads MRT files, and delivers plain route changes. It is
// for programs that want no event loop of their own. Messages and attributes are
// GoBGP's. The sessions and the RIB are our own, so that a slow neighbor costs no
// memory and the best path does not depend on the order of arrival.
package bgp

import (
	"log/slog"
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
)

// Options are what every kind of speaker needs.
type Options struct {
	ASN      uint32
	RouterID netip.Addr
	// Listen is where to accept sessions; unset means nowhere.
	Listen    netip.AddrPort
	Neighbors []Neighbor
	// Log defaults to discarding.
	Log *slog.Logger
	// Enter, if set, is given each function that makes a socket, and may run
	// it in another network namespace.
	Enter func(func() error) error
	// IPv6 has an Announcer offer that family too. A Speaker has the family of
	// its locator range.
	IPv6 bool
}

// Neighbor is a BGP neighbor and the policy toward it.
type Neighbor struct {
	Address netip.Addr
	ASN     uint32
	// Feed, Core and Box are its roles.
	Feed, Core, Box bool
	// Port defaults to 179.
	Port         uint16
	LocalAddress netip.Addr
	Passive      bool
	Password     string
	// Multihop is the TTL of an eBGP session, which is otherwise 1.
	Multihop uint8
	// LocalPref, if set, replaces that of the routes it sends.
	LocalPref *uint32
	// MaxPrefixes ends the session when it sends more; 0 means no limit.
	MaxPrefixes int
	// HoldTime 0 asks for a session without keepalives.
	HoldTime time.Duration
	// NextHop is what our routes carry toward a feed.
	NextHop netip.Addr
	// Export matches the core's routes that a feed is sent.
	Export []netip.Prefix
	// Prepend, Communities and LargeCommunities are added to what a feed is sent.
	Prepend          int
	Communities      []uint32
	LargeCommunities [][3]uint32
	ExchangeLocators bool
}

// sameSession reports whether a change from n to m leaves the session as it is.
func (o Options) internal() speaker.Options {
	return speaker.Options{ASN: o.ASN, RouterID: o.RouterID, Listen: o.Listen, Neighbors: internalNeighbors(o.Neighbors), Log: o.Log, Enter: o.Enter}
}

func internalNeighbors(neighbors []Neighbor) []policy.Neighbor {
	out := make([]policy.Neighbor, len(neighbors))
	for i, n := range neighbors {
		out[i] = policy.Neighbor{
			Address: n.Address, ASN: n.ASN, Feed: n.Feed, Core: n.Core, Box: n.Box, Port: n.Port, LocalAddress: n.LocalAddress,
			Passive: n.Passive, Password: n.Password, Multihop: n.Multihop, HoldTime: n.HoldTime, LocalPref: n.LocalPref,
			MaxPrefixes: n.MaxPrefixes, NextHop: n.NextHop, Export: n.Export, Prepend: n.Prepend, Communities: n.Communities,
			LargeCommunities: n.LargeCommunities, ExchangeLocators: n.ExchangeLocators,
		}
		if n.NextHop.Is6() {
			out[i].NextHop, out[i].NextHop6 = netip.Addr{}, n.NextHop
		}
	}
	return out
}

// Routing is what a route server or a box needs besides Options.
type Routing struct {
	// A box that is no route server only listens to its feeds.
	RouteServer, Box bool
	Range            fib.Range
	// Announce are a route server's own prefixes.
	Announce []netip.Prefix
	// StartupWait is how long to wait for complete feeds.
	StartupWait time.Duration
	// RestartTime is how long neighbors are asked to keep our routes.
	RestartTime time.Duration
	// StaleTime is how long the routes of a lost route server are kept.
	StaleTime time.Duration
	Handler   Handler
}

// Handler is given a Speaker's results. Its methods run on the Speaker's
// goroutine, one at a time.
type Handler interface {
	// Route is a change to a prefix that is not a locator. Its Offers are
	// valid during the call only.
	Route(r fib.Route)
	// Locator is a change to a locator learnt from a feed. Borders are the
	// ASes of the neighbors with ExchangeLocators that announce it.
	Locator(r fib.LocatorRoute, borders []uint32)
	// Note is what the far end of a Link passed to SetNote.
	Note(from netip.Addr, note []byte)
	// Tick is called ten times a second, and at once when a session ends.
	Tick(now time.Time)
	// Flush follows every run of the other calls.
	Flush()
}

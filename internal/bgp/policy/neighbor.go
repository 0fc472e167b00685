// Package policy is the import and export policy toward each neighbor. It reads the
// RIB, changes nothing and does no I/O.
package policy

import (
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/channel"
)

// Neighbor is a BGP neighbor as it is configured.
type Neighbor struct {
	Address netip.Addr
	ASN     uint32
	// These are its roles. Only Feed and Core can be combined. A Relay has a control
	// channel, and exchanges no routes.
	Feed, Core, Box, Relay bool
	// Beside is set for the router whose forwarding this machine has taken over.
	Beside bool
	// Families narrows what it is offered; 0 means all that we have.
	Families wire.Families
	// FlowSpec offers it FlowSpec in those families too.
	FlowSpec bool

	Port         uint16 // 179 if 0
	LocalAddress netip.Addr
	Passive      bool
	Password     string
	Multihop     uint8         // the TTL of an eBGP session, which is otherwise 1
	HoldTime     time.Duration // 0 asks for a session without keepalives

	// LocalPref, if set, replaces that of the routes it sends.
	LocalPref *uint32
	// MaxPrefixes limits what it sends of each family; 0 means no limit.
	MaxPrefixes int
	Checks      Checks
	// Customers are the communities that mark a customer's route, from a
	// neighbor that also sends Internet routes.
	Customers      []uint32
	LargeCustomers [][3]uint32

	// NextHop and NextHop6 are what our routes carry toward a feed.
	NextHop, NextHop6 netip.Addr
	// Export matches the core's routes that a feed is sent: each prefix, and what is inside it.
	Export []netip.Prefix
	// Prepend, Communities and LargeCommunities are added to what a feed is sent.
	Prepend          int
	Communities      []uint32
	LargeCommunities [][3]uint32
	ExchangeLocators bool
}

// SameSession reports whether a change from n to o needs no session reset.
func (n *Neighbor) SameSession(o *Neighbor) bool {
	strip := func(n Neighbor) Neighbor {
		return Neighbor{
			Address: n.Address, ASN: n.ASN, Feed: n.Feed, Core: n.Core, Box: n.Box, Relay: n.Relay, Families: n.Families,
			Port: n.Port, LocalAddress: n.LocalAddress, Passive: n.Passive, Password: n.Password, Multihop: n.Multihop, HoldTime: n.HoldTime,
			ExchangeLocators: n.ExchangeLocators, FlowSpec: n.FlowSpec,
		}
	}
	return reflect.DeepEqual(strip(*n), strip(*o))
}

// SameImport reports whether n and o have the same import policy.
func (n *Neighbor) SameImport(o *Neighbor) bool {
	return reflect.DeepEqual(n.LocalPref, o.LocalPref) && reflect.DeepEqual(n.Checks, o.Checks) &&
		slices.Equal(n.Customers, o.Customers) && slices.Equal(n.LargeCustomers, o.LargeCustomers)
}

// Role is what kind of speaker we are.
type Role uint8

const (
	// Box only listens to its feeds.
	Box Role = iota
	// RouteServer may be a box as well.
	RouteServer
	// Announcer sends a table to everybody, and ignores what they send.
	Announcer
)

// Self is the part of the policy that is the same for every neighbor.
type Self struct {
	ASN, RouterID uint32
	Role          Role
	// Announce are a route server's own prefixes.
	Announce Prefixes
	// Inside has the addresses of the core routers and the boxes.
	Inside map[netip.Addr]bool
	// RestartTime is how long neighbors are asked to keep our routes, and
	// StaleTime how long boxes keep those of a lost route server.
	RestartTime, StaleTime time.Duration
}

// Open returns what we tell a neighbor of ourselves, given the families that we have.
func (s *Self) Open(n *Neighbor, families wire.Families, restarting bool) wire.Open {
	o := wire.Open{
		ASN: s.ASN, RouterID: s.RouterID, HoldTime: n.HoldTime, AS4: true, Refresh: true, Families: n.Offered(families),
		Graceful: true, Notify: true, Restarting: restarting, RestartTime: s.RestartTime, Link: channel.Version,
	}
	if s.Role == Announcer {
		return o
	}
	if n.FlowSpec {
		o.FlowSpec = o.Families
	}
	if n.Box || n.Core {
		o.SendIDs = o.Families
	}
	if n.Feed || n.Core {
		o.ReceiveIDs = o.Families
	}
	if s.Role == RouteServer {
		// A route server forwards nothing, so forwarding always survives it.
		o.Preserved, o.Forwarding = o.Families, o.Families
		if n.Core {
			// The core should keep its locators for as long as the boxes use them.
			o.LongLived = max(s.StaleTime-s.RestartTime, 0)
		}
	}
	// The control channel is for iBGP only, because it lets the far end steer a box's
	// traffic.
	switch {
	case n.ASN != s.ASN:
	case s.Role == Box:
		o.Side = wire.SideBox
	case n.Box || n.Relay:
		o.Side = wire.SideServer
	}
	return o
}

// Offered returns those of our families that the neighbor is offered.
func (n *Neighbor) Offered(ours wire.Families) wire.Families {
	if n.Families == 0 {
		return ours
	}
	return ours & n.Families
}

// Peer is a neighbor with an established session.
type Peer struct {
	*Neighbor
	Self *Self
	// Open is the neighbor's OPEN, reduced to the capabilities that both ends have.
	Open *wire.Open
	// Local is our end of the session, and Subnets are the addresses of its interface.
	Local   netip.Addr
	Subnets []netip.Prefix
}

// External reports whether the session is eBGP.
func (p *Peer) External() bool { return p.ASN != p.Self.ASN }

// Linked reports whether the session has a control channel, as between an asnfwd route
// server and box.
func (p *Peer) Linked() bool { return p.Open.Link > 0 }

// Ranked reports whether the neighbor is a route server that ranks a family's paths for us.
func (p *Peer) Ranked(f wire.Family) bool { return p.Linked() && p.Open.SendIDs.Has(f) }

// Marked reports whether the control channel's version has marks for discards, ties
// and sets.
func (p *Peer) Marked() bool { return p.Open.Link >= 2 }

// Prefixes finds out quickly whether any of some prefixes covers another.
type Prefixes struct {
	all     map[netip.Prefix]bool
	lengths []int
}

// NewPrefixes returns a set.
func NewPrefixes(prefixes []netip.Prefix) Prefixes {
	s := Prefixes{all: map[netip.Prefix]bool{}}
	for _, p := range prefixes {
		s.all[p.Masked()] = true
		if !slices.Contains(s.lengths, p.Bits()) {
			s.lengths = append(s.lengths, p.Bits())
		}
	}
	return s
}

// Has reports whether p is one of the prefixes.
func (s Prefixes) Has(p netip.Prefix) bool { return s.all[p] }

// Covers reports whether p is at or inside one of the prefixes.
func (s Prefixes) Covers(p netip.Prefix) bool {
	for _, bits := range s.lengths {
		if bits <= p.Bits() && s.all[netip.PrefixFrom(p.Addr(), bits).Masked()] {
			return true
		}
	}
	return false
}

// Within reports whether p is at or inside q.
func Within(p, q netip.Prefix) bool { return q.Bits() <= p.Bits() && q.Contains(p.Addr()) }

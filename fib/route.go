// Package fib turns route changes into forwarding state: the locators to announce to
// the core, and the locator that a box uses for each prefix. It does no I/O, and its
// results depend only on the routes, never on the order in which they arrive.
package fib

import (
	"net/netip"
	"slices"
)

// Offer is one exit's route to a prefix.
type Offer struct {
	// Origin is 0 where the path does not end in an AS_SEQUENCE.
	Origin uint32
	Exit   netip.Addr
	// Border is the neighbor's AS if it exchanges locators with us, else 0.
	Border uint32
	// Offers of one prefix that have the same Tie, other than 0, are tied: they are
	// equal in BGP's decision process up to and including MED.
	Tie uint8
}

// Route is all that is known about a prefix. One that is neither native nor
// discarded and has no offers is a withdrawal.
type Route struct {
	Prefix netip.Prefix
	// Native marks our own and our customers' routes, which stay plain.
	Native bool
	// Discard marks a route whose next hop leads to a discard route.
	Discard bool
	// Offers has one entry for each exit, the best first.
	Offers []Offer
}

// LocatorRoute is a host route of the core. Without an Exit it is a withdrawal.
type LocatorRoute struct {
	Locator netip.Addr
	Exit    netip.Addr
	// StandsFor lists the exits that use this origin locator as their exit
	// locator, because they lead to an AS that exchanges locators with us.
	StandsFor []netip.Addr
	// Set is nil unless this is a set locator. Exit is then the first member.
	Set *Set
}

// Set is two or more tied exits.
type Set struct {
	// Members are in address order.
	Members []netip.Addr
	// Paths are the members that the core has routes to for this locator. While those
	// routes change, boxes are sent no paths, and use the members' own locators.
	Paths []netip.Addr
}

func (r LocatorRoute) equal(o LocatorRoute) bool {
	if r.Set != nil && o.Set != nil {
		return slices.Equal(r.Set.Members, o.Set.Members) && slices.Equal(r.Set.Paths, o.Set.Paths)
	}
	return r.Exit == o.Exit && r.Set == o.Set && slices.Equal(r.StandsFor, o.StandsFor)
}

// TargetID names a Target. IDs are small and are reused; 0 means no route.
type TargetID uint32

// Target is where a group of prefixes goes. Prefixes with the same offers share a
// Target, so moving an origin or losing an exit rewrites no prefix.
type Target struct {
	Native bool
	Origin uint32
	// Exit is unset for native and static prefixes.
	Exit netip.Addr
	// Backup is the exit that would be used without Exit, if there is one.
	Backup netip.Addr
	// OriginLocator is set if the prefixes may use it. Otherwise they use the
	// locator of Exit, or go plain if it has none.
	OriginLocator netip.Addr
	// Set, unless 0, is the set of tied exits that the prefixes may leave by.
	// Exit is then its best member, and OriginLocator is unset.
	Set SetID
	// Discard marks prefixes whose packets are dropped. They have no exit.
	Discard bool
}

// SetID names a set of tied exits. IDs are small and are reused; 0 means none.
type SetID uint32

// SetChange adds or rewrites a set.
type SetChange struct {
	ID SetID
	// Locator is unset while the core has no route for the set.
	Locator netip.Addr
	// Members are those that are up and not drained, in address order.
	Members []netip.Addr
}

// Changes is one update of a box's forwarding table. If its fields are applied in
// order, no prefix ever points at a target, set or exit that is missing.
type Changes struct {
	Exits   []ExitChange
	Sets    []SetChange
	Targets []TargetChange
	// Alternates has an entry for each of Targets that is offered by more than two
	// exits, in the same order.
	Alternates []Alternates
	Prefixes   []PrefixChange
	// Freed are targets that no prefix points at any more.
	Freed []TargetID
	// GoneSets are sets that no target names any more.
	GoneSets []SetID
	// GoneExits are exits that no target names any more.
	GoneExits []netip.Addr
}

// ExitChange adds an exit or changes its locator, which may be unset.
type ExitChange struct {
	Exit    netip.Addr
	Locator netip.Addr
}

// TargetChange adds or rewrites a target.
type TargetChange struct {
	ID     TargetID
	Target Target
}

// Alternates are the exits that offer a target's prefixes besides its Exit and its
// Backup, in BGP's order. Another box may choose one of them.
type Alternates struct {
	ID    TargetID
	Exits []netip.Addr
}

// PrefixChange points a prefix at a target, or removes it.
type PrefixChange struct {
	Prefix netip.Prefix
	// ID is the prefix's target. On removal it is the target of the longest
	// prefix that covered it at that point in the list, or 0 if none did.
	ID      TargetID
	Removed bool
	// CoverBits is, on removal, the length of that covering prefix.
	CoverBits uint8
}

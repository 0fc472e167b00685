package translate

import "net/netip"

// Table is a box's prefix table.
type Table interface {
	// Lookup returns the target of the longest match, or the zero Target.
	Lookup(destination netip.Addr) Target
}

// Alternates is a Table that also knows the exits that offer a target's prefixes
// besides its Exit and Backup. Another box may have chosen one of them.
type Alternates interface {
	// Alternate returns one by its rank, from 0, or the zero Exit.
	Alternate(target uint32, rank int) Exit
}

// MaxAlternates is the number of ranks that a box asks Alternates for.
const MaxAlternates = 4

// Target is where the packets of a prefix go.
type Target struct {
	// ID is the table's own name for the target. It comes back in a Result.
	ID     uint32
	Native bool
	// OriginLocator is unset if the prefix may not use its origin's locator.
	OriginLocator netip.Addr
	// Exit and Backup are zero where there is none.
	Exit, Backup Exit
	// Set is nil unless the prefix may leave by any of several tied exits.
	Set *Set
	// Discard marks a prefix whose packets are dropped.
	Discard bool
}

// Set is a set of tied exits, as one box sees it.
type Set struct {
	// Locator is unset if the core has no route for the set.
	Locator netip.Addr
	// Local are the members that are up, and behind an edge port or Here.
	Local []Exit
	// Detour is zero unless a member is Down. The core may still take Locator
	// to that one, so packets go to this member instead.
	Detour Exit
	// MTU, unless 0, is the least MTU of the members.
	MTU int
}

// Exit is a BGP next hop, as one box sees it.
type Exit struct {
	Address netip.Addr
	// Locator is unset if the core has no route for this exit.
	Locator netip.Addr
	Place
}

// Place says where an exit is. The zero Place is across the core.
type Place struct {
	// Port is the interface index of the edge port that the exit is behind.
	Port int
	// Here marks an exit that is this machine.
	Here bool
	// Down marks an exit that is known not to work.
	Down bool
	// MTU, unless 0, caps the MTU of the routes that lead to the exit across the core.
	MTU int
}

// usable reports whether a packet can be steered to the exit.
func (e *Exit) usable() bool { return !e.Down && (e.Port != 0 || e.Here || e.Locator.IsValid()) }

// Kernel is what the box needs to know of the machine's own routing.
type Kernel interface {
	// Local reports whether the machine takes packets to this address itself:
	// its own addresses, and the broadcast addresses of its subnets.
	Local(address netip.Addr) bool
	// Route returns the side that the kernel's route to an address leaves by,
	// and that route's MTU. The MTU is used for locators only.
	Route(address netip.Addr) (side Side, mtu int)
}

// Side is where a packet comes from or where a route leads.
type Side uint8

// The sides of a box.
const (
	// Nowhere is the lack of a route.
	Nowhere Side = iota
	// Edge is a port toward plain IP.
	Edge
	// Core is a port toward routers that know locators.
	Core
	// Other is the machine itself, or an interface that is not a port.
	Other
)

// Package worker forwards the packets that reach the daemon, by the packet logic,
// the box's table and the kernel's routes. Each TUN queue and each queue of package
// onepass has a Worker of its own.
package worker

import (
	"net/netip"
	"slices"
	"sync/atomic"

	"golang.org/x/time/rate"

	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/box/fwdtable"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/onepass"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/box/sampler"
	"github.com/asnfwd/asnfwd/translate"
)

// The places of the address families in a list of them.
const (
	ipv4 = iota
	ipv6
	families
)

func familyOf(a netip.Addr) int {
	if a.Is6() {
		return ipv6
	}
	return ipv4
}

// Shared is what a box's workers read, without locks.
type Shared struct {
	// Families has those that are on, IPv4 first. It and Queued are set before the
	// first worker starts.
	Families []*Family
	// Queued counts, by slot, the ports' packets that came by package onepass.
	Queued []atomic.Uint64

	// Filter is set before the first worker starts too. SourceChecks has, by name,
	// the edge ports that do not follow their rp_filter.
	Filter       *acl.Filter
	SourceChecks atomic.Pointer[map[string]acl.SourceCheck]

	View atomic.Pointer[View]
	// Lanes holds the exits that are behind edge ports.
	Lanes        atomic.Pointer[map[netip.Addr]Lane]
	LocatorLanes onepass.Lanes
	// Epoch is raised to empty the workers' caches of routes, and after a new View.
	Epoch atomic.Uint32
	// Complete is set once the feeds are, and OnePass while package onepass has the
	// ports' packets.
	Complete, OnePass atomic.Bool

	Sampler sampler.Sampler
}

// Family is one address family of a box.
type Family struct {
	locators netip.Prefix
	table    *fwdtable.Table
	// discards holds nil while there is no interior discard route.
	discards *atomic.Pointer[kernel.Discards]

	index int
	// icmpLimit is on the errors that the workers make.
	icmpLimit *rate.Limiter
}

// NewFamily returns the family of a locator range.
func NewFamily(locators netip.Prefix, table *fwdtable.Table, discards *atomic.Pointer[kernel.Discards]) *Family {
	// As Linux limits its own by default (RFC 1812 section 4.3.2.8, RFC 4443 section 2.4).
	const icmpPerSecond, icmpBurst = 1000, 50
	return &Family{locators, table, discards, familyOf(locators.Addr()), rate.NewLimiter(icmpPerSecond, icmpBurst)}
}

// Lane is the way to an exit behind edge ports.
type Lane struct {
	mark uint32
	// ports has the portBit of each next hop.
	ports uint64
}

// View is a box's ports and settings at one moment. It never changes once made.
type View struct {
	ports   []ports.Port
	byIndex map[int]*ports.Port
	local   map[netip.Addr]bool
	boxes   []translate.Box
}

// NewView takes the configured ports by slot, those and their riders by interface
// index, the machine's own addresses, and each family's packet logic.
func NewView(configured []ports.Port, byIndex map[int]*ports.Port, local map[netip.Addr]bool, boxes []translate.Box) *View {
	return &View{configured, byIndex, local, boxes}
}

// Lane returns the lane of some number, which has these next hops.
func (v *View) Lane(number int, hops []kernel.Hop) Lane {
	return Lane{kernel.LaneMark(number), v.portBits(hops)}
}

// Judge returns the side that a route to an address leaves by, and its MTU.
func (v *View) Judge(a netip.Addr, r kernel.Route) (translate.Side, int) {
	w := v.wayOf(a, r)
	return w.side, int(w.mtu)
}

func (v *View) hasIPv6() bool { return len(v.boxes) > ipv6 }

func (v *View) inRange(a netip.Addr) bool { return v.boxes[familyOf(a)].Range.Contains(a) }

// SideOf returns the side of a link, which is Other unless it is a port.
func (v *View) SideOf(link int) translate.Side {
	if p := v.byIndex[link]; p != nil {
		return p.Side
	}
	return translate.Other
}

// LeadsToCore reports whether every next hop of a route is on a core port.
func (v *View) LeadsToCore(r kernel.Route) bool {
	return len(r.Hops) > 0 && !slices.ContainsFunc(r.Hops, func(h kernel.Hop) bool { return v.SideOf(h.Link) != translate.Core })
}

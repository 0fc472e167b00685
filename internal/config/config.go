// Package config reads and checks the configuration file.
package config

import (
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/policy"
)

// DefaultControlSocket is where the daemon and the commands meet.
const DefaultControlSocket = "/run/asnfwd/control.sock"

// Config is a checked configuration with every default filled in.
type Config struct {
	Name          string // what other machines and the status page call this one
	ASN           uint32
	RouterID      netip.Addr
	Range         fib.Range
	Range6        fib.Range // zero while IPv6 is off
	ControlSocket string
	StateDir      string
	HTTP          string // host:port, or empty for off
	LogLevel      string // debug, info, warn or error
	LogFormat     string // text or json
	BGP           BGP
	RouteServer   *RouteServer // nil without a route_server section
	Box           *Box         // nil without a box section

	// ExtraRoles are those that features give the daemon, such as relay.
	ExtraRoles []string
	// FeedsMayBeEmpty is set by a feature that needs the route servers even if they send no routes.
	FeedsMayBeEmpty bool

	sections []Section
}

// Roles returns what the daemon runs as.
func (c *Config) Roles() []string {
	roles := []string{}
	if c.Box != nil {
		roles = append(roles, "box")
	}
	if c.RouteServer != nil {
		roles = append(roles, "route_server")
	}
	return append(roles, c.ExtraRoles...)
}

// IPv6 reports whether IPv6 is on.
func (c *Config) IPv6() bool { return c.Range6 != fib.Range{} }

// RangeOf returns the locator range of an address's family.
func (c *Config) RangeOf(a netip.Addr) fib.Range {
	if a.Is6() {
		return c.Range6
	}
	return c.Range
}

// BGP is the bgp section.
type BGP struct {
	// Listen is unset for "off", and when there is no bgp section.
	Listen netip.AddrPort
	// StartupWait is how long a starting daemon waits for complete feeds.
	StartupWait time.Duration
	// RestartTime is advertised for graceful restart; it exceeds StartupWait.
	RestartTime time.Duration
	// StaleTime is how long a box keeps the routes of lost route servers.
	StaleTime time.Duration
	Neighbors []Neighbor
}

// Neighbor is one BGP neighbor. Its Password may have come from password_file.
type Neighbor = policy.Neighbor

// RouteServer is the route_server section.
type RouteServer struct {
	ExitsOnly  bool // locators: exit
	NoLocators bool // locators: none
	Nearest    bool // exits: nearest
	MaxRoutes  int
	Announce   []netip.Prefix
	// BoxTimeout is how long a box may be silent before its exits count as down.
	BoxTimeout time.Duration
	Balance    *Balance // nil: off
}

// Balance is the route_server.balance section.
type Balance struct {
	Capacity  map[netip.Addr]float64 // bits per second, by exit
	Threshold float64                // share of capacity, above 0 and at most 1
	Hold      time.Duration          // how long a move lasts at least
	Interval  time.Duration          // time between decisions
}

// Transport is a feature that carries packets across the core in place of
// routers. It is all that the datapath knows of that feature.
//
// The datapath translates as usual, and sends to a VirtualCore port. The
// transport adds the routes to the locators there, each with a locked MTU,
// replaces the outer header with its own, and delivers the packet plain to a
// core port of the far box.
type Transport interface {
	// String names it in a sentence, as in "the fabric".
	String() string
	// Overhead is the most that it adds to a frame.
	Overhead() int
	// UsesLLDP reports whether it needs the LLDP frames that reach the core ports.
	UsesLLDP() bool
}

// Box is the box section.
type Box struct {
	Edge, Core []string
	// VirtualCore are core ports that a feature creates when the daemon starts.
	VirtualCore []string
	// Transport is set by the feature that owns Format, if package translate does not.
	Transport Transport
	Format    string // one of translate.Formats, or a Transport's
	Protocol  uint8
	Port      uint16 // 0: translate.DefaultPort
	Datapath  string // auto, xdp or tun
	CoreMTU   int    // 0: the core ports' own
	ClampMSS  bool
	Persist   bool
	// Local makes the machine's own packets follow the table.
	Local bool
	// ProbeInterval is the time between probes of an exit behind an edge
	// port; 0 turns probing off.
	ProbeInterval time.Duration
	Native        []netip.Prefix
	Static        map[netip.Prefix]uint32
}

// Package control is the protocol between the commands and a running daemon, and the
// HTTP server that the control socket and the `http` address share.
package control

import (
	"context"
	"encoding/json"
	"net/netip"
	"time"
)

// Daemon is what the control socket and the metrics serve. Its methods may be
// called from any goroutine, and its errors are one line for an operator.
type Daemon interface {
	Status(ctx context.Context) (Status, error)
	Lookup(ctx context.Context, address netip.Addr) (Lookup, error)
	// Routes calls each for every route, until each returns an error.
	Routes(ctx context.Context, req RoutesRequest, each func(Route) error) error
	ResetNeighbor(ctx context.Context, address netip.Addr) error
	Exits(ctx context.Context) ([]Exit, error)
	Steer(ctx context.Context, req SteerRequest) (SteerResult, error)
	Top(ctx context.Context, req TopRequest) (Top, error)
}

// Status is the daemon's state at a glance.
type Status struct {
	Ready bool `json:"ready"`
	// Waiting says what a daemon that is not ready waits for.
	Waiting       string   `json:"waiting,omitempty"`
	Version       string   `json:"version"`
	Roles         []string `json:"roles"` // box, route_server
	UptimeSeconds int64    `json:"uptime_seconds"`
	LocatorPrefix string   `json:"locator_prefix"`
	// Datapath is xdp, tc or tun; none on a route server, and until one is attached.
	Datapath       string `json:"datapath"`
	DatapathReason string `json:"datapath_reason,omitempty"`
	// Ports has the hook of each, of which Datapath is the slowest.
	Ports []Port `json:"ports,omitempty"`
	// Prefixes counts those learnt over BGP and the static ones, without locators.
	Prefixes int `json:"prefixes"`
	Origins  int `json:"origins"`
	Exits    int `json:"exits"` // in use
	// CoreRoutes counts the locators: announced by a route server, learnt by a box.
	CoreRoutes int `json:"core_routes"`
	Ties
	// Stale is set while routes of a lost session are in use.
	Stale bool `json:"stale"`
	// SteeringDisagrees is set on a box whose route servers have different drains or pins.
	SteeringDisagrees bool       `json:"steering_disagrees"`
	Neighbors         []Neighbor `json:"neighbors"`
	// Counters are the datapath's. Those named drop_<reason> count drops.
	Counters map[string]uint64 `json:"counters"`
	Steering []Rule            `json:"steering"`
	Warnings []string          `json:"warnings"`
	// Reloads and FailedReloads count SIGHUPs; the cause of a failure is in Warnings.
	Reloads       uint64 `json:"reloads"`
	FailedReloads uint64 `json:"failed_reloads"`
	Goroutines    int    `json:"goroutines"`
	HeapBytes     uint64 `json:"heap_bytes"` // live at the last collection
	// IPv6 is nil while that is off. The counts above are of IPv4.
	IPv6 *Family `json:"ipv6,omitempty"`
	// Features has the fields that features add. In JSON they stand beside the others.
	Features map[string]json.RawMessage `json:"-"`
}

// Ties says how much of a table has several best exits.
type Ties struct {
	TiedPrefixes int `json:"tied_prefixes"`
	ExitSets     int `json:"exit_sets"`
	// PrefixesWithoutSet use their best exit because max_routes has no room for their set.
	PrefixesWithoutSet int `json:"prefixes_without_set"`
}

// Family has those fields of Status that each address family has of its own.
type Family struct {
	LocatorPrefix string `json:"locator_prefix"`
	Prefixes      int    `json:"prefixes"`
	Origins       int    `json:"origins"`
	Exits         int    `json:"exits"`
	CoreRoutes    int    `json:"core_routes"`
	Ties
	Stale     bool              `json:"stale"`
	Neighbors []Neighbor        `json:"neighbors"`
	Counters  map[string]uint64 `json:"counters"`
}

// Neighbor is the state of one BGP neighbor.
type Neighbor struct {
	Address netip.Addr `json:"address"`
	ASN     uint32     `json:"asn"`
	Roles   []string   `json:"roles"`
	// State is idle, active, openconfirm or established.
	State         string `json:"state"`
	UptimeSeconds int64  `json:"uptime_seconds"`
	// Received and Sent count paths; Stale those of Received kept from a lost session.
	Received int `json:"received"`
	Sent     int `json:"sent"`
	Stale    int `json:"stale"`
	// Queued counts prefixes that wait to be sent.
	Queued int `json:"queued"`
	// Complete is set once it has sent its whole table.
	Complete bool `json:"complete"`
	// Sessions counts how often it has been established.
	Sessions uint64 `json:"sessions"`
	// Rejected counts refused routes, by reason.
	Rejected  map[string]uint64 `json:"rejected"`
	LastError string            `json:"last_error"`
}

// Lookup says what happens to a destination, and why.
type Lookup struct {
	Address netip.Addr    `json:"address"`
	Prefix  *netip.Prefix `json:"prefix"`
	Origin  *uint32       `json:"origin"`
	Exit    *netip.Addr   `json:"exit"`
	Locator *netip.Addr   `json:"locator"`
	Backup  *netip.Addr   `json:"backup"`
	// Exits are those of the best paths: more than one if they are tied.
	Exits []netip.Addr `json:"exits"`
	// Source is bgp, static, native or none.
	Source   string      `json:"source"`
	Path     string      `json:"path"`
	Neighbor *netip.Addr `json:"neighbor"` // who sent the path
	// RPKI is valid, invalid or not_found, or nil if that is off or does not apply.
	RPKI *string `json:"rpki"`
	// Rule is no_route, native, local_exit, origin_locator, exit_locator,
	// set_locator, discard or no_locator.
	Rule string `json:"rule"`
	// Reason is the rule as a sentence, with any steering that applies.
	Reason string `json:"reason"`
}

// RoutesRequest asks what a neighbor sent, or was sent.
type RoutesRequest struct {
	Neighbor netip.Addr `json:"neighbor"`
	Sent     bool       `json:"sent"`
	// Within, if set, keeps only the routes at or inside it.
	Within netip.Prefix `json:"within"`
}

// Route is one path.
type Route struct {
	Prefix      netip.Prefix `json:"prefix"`
	NextHop     netip.Addr   `json:"next_hop"`
	Path        string       `json:"path"`
	LocalPref   uint32       `json:"local_pref"`
	MED         uint32       `json:"med"`
	Communities []string     `json:"communities"`
	RPKI        *string      `json:"rpki"` // as in Lookup
	Stale       bool         `json:"stale"`
}

// Traffic is a count since the daemon started or, in Top, since the last reset.
type Traffic struct {
	Packets          uint64  `json:"packets"`
	Bytes            uint64  `json:"bytes"`
	BitsPerSecond    float64 `json:"bits_per_second"`
	PacketsPerSecond float64 `json:"packets_per_second"`
}

// Exit is a next hop that some prefix offers. A route server's traffic is what
// the boxes report as leaving by it; a box's is what it forwarded toward it.
type Exit struct {
	Exit    netip.Addr  `json:"exit"`
	Locator *netip.Addr `json:"locator"`
	// State is up, standby (up, but no prefix uses it), drained, down, or
	// unresolved (no box has a route to it).
	State    string `json:"state"`
	Prefixes int    `json:"prefixes"`
	Origins  int    `json:"origins"`
	// Capacity is in bits per second, 0 unless balancing knows it.
	Capacity float64 `json:"capacity"`
	Traffic
}

// Rule is a drain, a pin, or a move by the balancer.
type Rule struct {
	Kind   string       `json:"kind"` // drain, pin or balance
	Exit   netip.Addr   `json:"exit"`
	Prefix netip.Prefix `json:"prefix,omitzero"`
	Origin uint32       `json:"origin,omitzero"`
	From   time.Time    `json:"from,omitzero"`
	Until  time.Time    `json:"until,omitzero"`
	// State is active, scheduled or suspended (its exit offers no route, or is down or drained).
	State string `json:"state,omitzero"`
}

// SteerRequest is a drain or undrain of Exit, or a pin (to Exit) or unpin of Prefix or Origin.
type SteerRequest struct {
	Action string        `json:"action"` // drain, undrain, pin or unpin
	Exit   netip.Addr    `json:"exit"`
	Prefix netip.Prefix  `json:"prefix"`
	Origin uint32        `json:"origin"`
	At     time.Time     `json:"at"`  // zero: now
	For    time.Duration `json:"for"` // zero: until undone
	Force  bool          `json:"force"`
	DryRun bool          `json:"dry_run"`
}

// SteerResult says what a request moves, or would move.
type SteerResult struct {
	DryRun bool   `json:"dry_run"`
	Rule   Rule   `json:"rule"` // the one made or removed
	Moves  []Move `json:"moves"`
	// Staying counts prefixes that the rule cannot move: a drained exit is
	// their only one, or the pinned exit does not offer them.
	Staying         int            `json:"staying"`
	StayingExamples []netip.Prefix `json:"staying_examples"`
}

// Move counts prefixes that change from one exit to another.
type Move struct {
	From     netip.Addr     `json:"from"`
	To       netip.Addr     `json:"to"`
	Prefixes int            `json:"prefixes"`
	Examples []netip.Prefix `json:"examples"`
}

// TopRequest asks for the Limit busiest origins and exits. With Reset, the
// counts start again from zero afterwards; those of Exits and the metrics do not.
type TopRequest struct {
	Limit int  `json:"limit"`
	Reset bool `json:"reset"`
}

// Top lists the busiest first: by rate, then by bytes.
type Top struct {
	Since   time.Time   `json:"since"`
	Origins []TopOrigin `json:"origins"`
	Exits   []TopExit   `json:"exits"`
}

// TopOrigin is the traffic to one origin; 0 stands for prefixes without one.
type TopOrigin struct {
	Origin  uint32      `json:"origin"`
	Locator *netip.Addr `json:"locator"`
	// Sampled says that a box was too busy to count each of its packets.
	Sampled bool `json:"sampled"`
	Traffic
}

// TopExit is the traffic by one exit.
type TopExit struct {
	Exit    netip.Addr  `json:"exit"`
	Locator *netip.Addr `json:"locator"`
	Traffic
}

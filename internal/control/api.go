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
//
//reference:json status
type Status struct {
	Ready         bool     `json:"ready"`             // true once the datapath is attached and the first routes are in
	Waiting       string   `json:"waiting,omitempty"` // what a daemon that is not ready is waiting for
	Version       string   `json:"version"`           // the daemon's version
	Roles         []string `json:"roles"`             // box, route_server or relay
	UptimeSeconds int64    `json:"uptime_seconds"`    // the time since the daemon started
	LocatorPrefix string   `json:"locator_prefix"`    // the IPv4 locator range
	// Datapath is the slowest among the ports: xdp, tc or tun; none on a route server, and until one is attached.
	Datapath       string `json:"datapath"`
	DatapathReason string `json:"datapath_reason,omitempty"` // why that datapath was chosen
	Ports          []Port `json:"ports,omitempty"`           // a box's ports
	Prefixes       int    `json:"prefixes"`                  // the number of IPv4 prefixes, learned and static, without locators
	Origins        int    `json:"origins"`                   // the number of their origin ASes
	Exits          int    `json:"exits"`                     // the number of IPv4 exits in use
	// CoreRoutes is the number of IPv4 locators that a route server announces or a box has learned.
	CoreRoutes int `json:"core_routes"`
	// NoLocators is true if the daemon neither announces locators nor translates to them, as on a border.
	NoLocators bool `json:"no_locators"`
	Ties
	Stale             bool              `json:"stale"`              // true while routes of a lost session are in use
	SteeringDisagrees bool              `json:"steering_disagrees"` // true on a box whose route servers have different drains or pins
	Neighbors         []Neighbor        `json:"neighbors"`          // the BGP neighbors, with their IPv4 routes
	Counters          map[string]uint64 `json:"counters"`           // every packet counter by name, including those at zero
	Steering          []Rule            `json:"steering"`           // the drains, the pins and the balancer's moves
	Warnings          []string          `json:"warnings"`           // a sentence for each problem; empty when all is well
	Reloads           uint64            `json:"reloads"`            // the number of reloads that were applied
	FailedReloads     uint64            `json:"failed_reloads"`     // the number of reloads that were refused
	Goroutines        int               `json:"goroutines"`         // the number of goroutines
	HeapBytes         uint64            `json:"heap_bytes"`         // the live heap at the last garbage collection
	IPv6              *Family           `json:"ipv6,omitempty"`     // the same figures for IPv6, if that is on
	// Features has the fields that features add. In JSON they stand beside the others.
	Features map[string]json.RawMessage `json:"-"`
}

// Ties says how much of a table has several best exits.
type Ties struct {
	TiedPrefixes       int `json:"tied_prefixes"`        // the number of prefixes with several best exits
	ExitSets           int `json:"exit_sets"`            // the number of distinct sets of such exits
	PrefixesWithoutSet int `json:"prefixes_without_set"` // the number of tied prefixes whose set max_routes left out
}

// Family has those fields of Status that each address family has of its own.
type Family struct {
	LocatorPrefix string `json:"locator_prefix"` // the family's locator range
	Prefixes      int    `json:"prefixes"`       // the number of prefixes, without locators
	Origins       int    `json:"origins"`        // the number of their origin ASes
	Exits         int    `json:"exits"`          // the number of exits in use
	CoreRoutes    int    `json:"core_routes"`    // the number of locators
	Ties
	Stale     bool              `json:"stale"`     // true while routes of a lost session are in use
	Neighbors []Neighbor        `json:"neighbors"` // the BGP neighbors, with this family's routes
	Counters  map[string]uint64 `json:"counters"`  // the family's packet counters by name
}

// Neighbor is the state of one BGP neighbor.
type Neighbor struct {
	Address       netip.Addr        `json:"address"`        // the neighbor's address
	ASN           uint32            `json:"asn"`            // its AS number
	Roles         []string          `json:"roles"`          // its configured roles
	State         string            `json:"state"`          // idle, active, openconfirm or established
	UptimeSeconds int64             `json:"uptime_seconds"` // the age of the session
	Received      int               `json:"received"`       // the number of paths held from it
	Sent          int               `json:"sent"`           // the number of paths announced to it
	Stale         int               `json:"stale"`          // the number of paths kept from a lost session
	Queued        int               `json:"queued"`         // the number of prefixes that wait to be sent
	Complete      bool              `json:"complete"`       // true once it has sent its whole table
	Sessions      uint64            `json:"sessions"`       // how often the session has been established
	Rejected      map[string]uint64 `json:"rejected"`       // the number of rejected routes, by reason
	LastError     string            `json:"last_error"`     // why the session last failed
}

// Lookup says what happens to a destination, and why.
//
//reference:json lookup
type Lookup struct {
	Address  netip.Addr    `json:"address"`  // the destination that was looked up
	Prefix   *netip.Prefix `json:"prefix"`   // the longest matching prefix
	Origin   *uint32       `json:"origin"`   // its origin AS
	Exit     *netip.Addr   `json:"exit"`     // the exit that its packets leave by
	Locator  *netip.Addr   `json:"locator"`  // the locator that they are translated to
	Backup   *netip.Addr   `json:"backup"`   // the exit that takes over if that one fails
	Exits    []netip.Addr  `json:"exits"`    // the exits of the best paths; several if tied
	Source   string        `json:"source"`   // where the prefix comes from: bgp, static, native or none
	Path     string        `json:"path"`     // the AS path
	Neighbor *netip.Addr   `json:"neighbor"` // the neighbor that sent the path
	RPKI     *string       `json:"rpki"`     // valid, invalid or not_found, if validation applies
	// Rule is the rule that decides: origin_locator, exit_locator, set_locator, local_exit, native, discard,
	// no_locator or no_route.
	Rule   string `json:"rule"`
	Reason string `json:"reason"` // the rule as a sentence, with any steering that applies
	// Paths are all the BGP paths of the prefix, the best first. They are listed only with --paths.
	Paths []Path `json:"paths,omitzero"`
}

// Path is a route, with its place in BGP's decision process.
type Path struct {
	Route
	Neighbor netip.Addr `json:"neighbor"` // the neighbor that sent it
	Best     bool       `json:"best"`     // true for BGP's best path, whatever drains, pins and failures make of it
	// LostOn is null for the best path, and otherwise the rule that ranked it out: rpki, next_hop, interior,
	// route_server, preferred, long_lived_stale, local_pref, as_path, origin, med, customer, ebgp, router_id,
	// cluster_list, neighbor_address, next_hop_address, path_id, or native if the prefix is configured as our own.
	LostOn *string `json:"lost_on"`
}

// RoutesRequest asks what a neighbor sent, or was sent.
type RoutesRequest struct {
	Neighbor netip.Addr `json:"neighbor"`
	Sent     bool       `json:"sent"`
	// Within, if set, keeps only the routes at or inside it.
	Within netip.Prefix `json:"within"`
}

// Route is one path.
//
//reference:json routes (an array)
type Route struct {
	Prefix      netip.Prefix `json:"prefix"`      // the route's prefix
	NextHop     netip.Addr   `json:"next_hop"`    // its NEXT_HOP
	Path        string       `json:"path"`        // its AS path
	LocalPref   uint32       `json:"local_pref"`  // its LOCAL_PREF
	MED         uint32       `json:"med"`         // its MED
	Communities []string     `json:"communities"` // its communities
	RPKI        *string      `json:"rpki"`        // valid, invalid or not_found, if validation applies
	Stale       bool         `json:"stale"`       // true if it is kept from a lost session
}

// Traffic is a count since the daemon started or, in Top, since the last reset.
type Traffic struct {
	Packets          uint64  `json:"packets"`            // the number of packets
	Bytes            uint64  `json:"bytes"`              // the number of bytes
	BitsPerSecond    float64 `json:"bits_per_second"`    // the recent bit rate
	PacketsPerSecond float64 `json:"packets_per_second"` // the recent packet rate
}

// Exit is a next hop that some prefix offers. A route server's traffic is what
// the boxes report as leaving by it; a box's is what it forwarded toward it.
//
//reference:json exits (an array)
type Exit struct {
	Exit    netip.Addr  `json:"exit"`    // the exit's address
	Locator *netip.Addr `json:"locator"` // its exit locator
	// State is up, standby (up, but no prefix uses it), drained, down, or unresolved (no box has a route to it).
	State    string  `json:"state"`
	Prefixes int     `json:"prefixes"` // the number of prefixes that use it
	Origins  int     `json:"origins"`  // the number of their origin ASes
	Capacity float64 `json:"capacity"` // its capacity for the balancer in bits per second, or 0
	Traffic
}

// Rule is a drain, a pin, or a move by the balancer.
type Rule struct {
	Kind   string       `json:"kind"`            // drain, pin or balance
	Exit   netip.Addr   `json:"exit"`            // the exit that is drained, or that traffic is sent to
	Prefix netip.Prefix `json:"prefix,omitzero"` // the prefix that is pinned
	Origin uint32       `json:"origin,omitzero"` // the origin AS that is pinned or moved
	// Neighbor is the neighboring AS that is drained. Such a drain is listed once for each of its exits.
	Neighbor uint32    `json:"neighbor,omitzero"`
	From     time.Time `json:"from,omitzero"`  // when the rule starts
	Until    time.Time `json:"until,omitzero"` // when it ends
	// State is active, scheduled, or suspended (the exit offers no route, or is down or drained).
	State string `json:"state,omitzero"`
}

// SteerRequest is a drain or undrain of Exit or Neighbor, or a pin (to Exit) or unpin of Prefix or Origin.
type SteerRequest struct {
	Action   string        `json:"action"` // drain, undrain, pin or unpin
	Exit     netip.Addr    `json:"exit"`
	Prefix   netip.Prefix  `json:"prefix"`
	Origin   uint32        `json:"origin"`
	Neighbor uint32        `json:"neighbor,omitzero"`
	At       time.Time     `json:"at"`  // zero: now
	For      time.Duration `json:"for"` // zero: until undone
	Force    bool          `json:"force"`
	DryRun   bool          `json:"dry_run"`
}

// SteerResult says what a request moves, or would move.
//
//reference:json drain, undrain, pin and unpin
type SteerResult struct {
	DryRun bool   `json:"dry_run"` // true if nothing was changed
	Rule   Rule   `json:"rule"`    // the rule that was added or removed
	Moves  []Move `json:"moves"`   // the prefixes that change their exit
	// Exits are those that lead to the neighboring AS at present, if the rule is about one.
	Exits []netip.Addr `json:"exits,omitzero"`
	// Staying is the number of prefixes that cannot move, because the drained exit is their only one or the pinned
	// exit does not offer them.
	Staying         int            `json:"staying"`
	StayingExamples []netip.Prefix `json:"staying_examples"` // a few of those prefixes
}

// Move counts prefixes that change from one exit to another.
type Move struct {
	From     netip.Addr     `json:"from"`     // the exit before
	To       netip.Addr     `json:"to"`       // the exit after
	Prefixes int            `json:"prefixes"` // the number of prefixes
	Examples []netip.Prefix `json:"examples"` // a few of those prefixes
}

// TopRequest asks for the Limit busiest origins and exits. With Reset, the
// counts start again from zero afterwards; those of Exits and the metrics do not.
type TopRequest struct {
	Limit int  `json:"limit"`
	Reset bool `json:"reset"`
}

// Top lists the busiest first: by rate, then by bytes.
//
//reference:json top
type Top struct {
	Since   time.Time   `json:"since"`   // when counting started, or was last reset
	Origins []TopOrigin `json:"origins"` // the busiest origins, by rate and then by bytes
	Exits   []TopExit   `json:"exits"`   // the busiest exits
}

// TopOrigin is the traffic to one origin; 0 stands for prefixes without one.
type TopOrigin struct {
	Origin  uint32      `json:"origin"`  // the origin AS, or 0 for prefixes without one
	Locator *netip.Addr `json:"locator"` // the locator that most of its traffic was translated to
	Sampled bool        `json:"sampled"` // true if the figures are an estimate from samples
	Traffic
}

// TopExit is the traffic by one exit.
type TopExit struct {
	Exit    netip.Addr  `json:"exit"`    // the exit's address
	Locator *netip.Addr `json:"locator"` // its exit locator
	Traffic
}

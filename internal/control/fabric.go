package control

import (
	"context"
	"net/http"
	"net/netip"
	"time"
)

const (
	fabricShowPath  = "/v1/fabric/show"
	fabricPathsPath = "/v1/fabric/paths"
	fabricSteerPath = "/v1/fabric/steer"
)

// Fabric is what a Daemon also answers if it can be part of a fabric.
type Fabric interface {
	FabricShow(context.Context) (FabricShow, error)
	FabricPaths(context.Context, FabricPair) (FabricPaths, error)
	FabricSteer(context.Context, FabricSteerRequest) (FabricSteerResult, error)
}

// FabricShow is the whole fabric on a route server, and elsewhere one node with
// its links.
type FabricShow struct {
	Nodes    []FabricNode `json:"nodes"`
	Links    []FabricLink `json:"links"`
	Rules    []FabricRule `json:"rules"`
	Warnings []string     `json:"warnings"`
}

// FabricNode is a box or a relay.
type FabricNode struct {
	Name     string     `json:"name"`
	Role     string     `json:"role"` // box or relay
	RouterID netip.Addr `json:"router_id"`
	Key      uint32     `json:"key,omitzero"`
	// State is up, drained, silent (no daemon is heard, but its links may work),
	// no_key or unknown (no neighbor of the route server).
	State    string         `json:"state"`
	Datapath string         `json:"datapath,omitzero"`
	Slices   []string       `json:"slices,omitempty"`
	Prefixes []netip.Prefix `json:"prefixes,omitempty"`
	Exits    []netip.Addr   `json:"exits,omitempty"`
}

// FabricLink is a cable, or a port with nothing at its other end.
type FabricLink struct {
	A     string `json:"a"`
	APort string `json:"a_port"`
	B     string `json:"b"`
	BPort string `json:"b_port"`
	// State is up, drained, congested, down, one_way, flapping or miswired.
	State  string `json:"state"`
	Reason string `json:"reason,omitzero"`
	Cost   int    `json:"cost"`
	MTU    int    `json:"mtu"`
	// Capacity and the rates are in bits per second. Load is the higher rate's
	// share of the capacity, and 0 without one.
	Capacity float64 `json:"capacity"`
	AToB     float64 `json:"a_to_b"`
	BToA     float64 `json:"b_to_a"`
	Load     float64 `json:"load"`
}

// FabricRule is a drain, a pin, or a move that relieves a link.
type FabricRule struct {
	Kind string `json:"kind"` // drain, pin or relief
	// Nodes are what is drained, the path of a pin, or the two boxes of a move.
	Nodes       []string     `json:"nodes"`
	Source      netip.Prefix `json:"source,omitzero"`
	Destination netip.Prefix `json:"destination,omitzero"`
	From        time.Time    `json:"from,omitzero"`
	Until       time.Time    `json:"until,omitzero"`
	// State is active, scheduled or suspended, which has a Reason.
	State  string `json:"state"`
	Reason string `json:"reason,omitzero"`
	// Text says what the rule does.
	Text string `json:"text"`
}

// FabricPair names two boxes.
type FabricPair struct {
	From string `json:"from"`
	To   string `json:"to"`
}

// FabricPaths are the ways from one box to another.
type FabricPaths struct {
	Paths []FabricPath `json:"paths"`
	// Detours are held ready for a failure.
	Detours []FabricPath `json:"detours"`
	Pins    []FabricPin  `json:"pins"`
}

// FabricPin is the path of a pin that is in force.
type FabricPin struct {
	Source      netip.Prefix `json:"source"`
	Destination netip.Prefix `json:"destination"`
	FabricPath
}

// FabricPath is a way from one box to another.
type FabricPath struct {
	// Nodes has both boxes, and Relays the nodes between them.
	Nodes  []string `json:"nodes"`
	Relays []string `json:"relays"`
	// Ports has the port that the path leaves each relay by.
	Ports []int `json:"ports"`
	Cost  int   `json:"cost"`
	// Label is in decimal. A stack carries the ports instead.
	Label     string `json:"label"`
	LabelBits int    `json:"label_bits"`
	// Format is key, stack, plain (there is no relay) or too_long.
	Format string `json:"format"`
}

// FabricSteerRequest is a drain or undrain of Nodes, or a pin (along Nodes) or
// unpin of the traffic from Source to Destination.
type FabricSteerRequest struct {
	Action      string        `json:"action"` // drain, undrain, pin or unpin
	Nodes       []string      `json:"nodes"`
	Source      netip.Prefix  `json:"source"`
	Destination netip.Prefix  `json:"destination"`
	At          time.Time     `json:"at"`  // zero: now
	For         time.Duration `json:"for"` // zero: until undone
	DryRun      bool          `json:"dry_run"`
}

// FabricSteerResult says which paths a request changes, or would change.
type FabricSteerResult struct {
	DryRun  bool           `json:"dry_run"`
	Rule    FabricRule     `json:"rule"` // the one made or removed
	Changes []FabricChange `json:"changes"`
}

// FabricChange is a pair of boxes whose paths change, with the nodes of each.
type FabricChange struct {
	FabricPair
	Before [][]string `json:"before"`
	After  [][]string `json:"after"`
}

func serveFabric(mux *http.ServeMux, d Daemon) {
	if f, ok := d.(Fabric); ok {
		answer(mux, fabricShowPath, func(ctx context.Context, _ none) (FabricShow, error) { return f.FabricShow(ctx) })
		answer(mux, fabricPathsPath, f.FabricPaths)
		answer(mux, fabricSteerPath, f.FabricSteer)
	}
}

// FabricShow implements Fabric.
func (c *Client) FabricShow(ctx context.Context) (FabricShow, error) {
	return call[FabricShow](ctx, c, fabricShowPath, none{})
}

// FabricPaths implements Fabric.
func (c *Client) FabricPaths(ctx context.Context, pair FabricPair) (FabricPaths, error) {
	return call[FabricPaths](ctx, c, fabricPathsPath, pair)
}

// FabricSteer implements Fabric.
func (c *Client) FabricSteer(ctx context.Context, req FabricSteerRequest) (FabricSteerResult, error) {
	return call[FabricSteerResult](ctx, c, fabricSteerPath, req)
}

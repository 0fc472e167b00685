// Package api has the fabric's requests and replies on the control socket.
package api

import (
	"context"
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/internal/control"
)

// The routes of the control socket.
const (
	ShowRoute  = "/v1/fabric/show"
	PathsRoute = "/v1/fabric/paths"
	SteerRoute = "/v1/fabric/steer"
)

// Show is the whole fabric on a route server, and elsewhere one node with
// its links.
type Show struct {
	Nodes    []Node   `json:"nodes"`
	Links    []Link   `json:"links"`
	Rules    []Rule   `json:"rules"`
	Warnings []string `json:"warnings"`
}

// Node is a box or a relay.
type Node struct {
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

// Link is a cable, or a port with nothing at its other end.
type Link struct {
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

// Rule is a drain, a pin, or a move that relieves a link.
type Rule struct {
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

// Pair names two boxes.
type Pair struct {
	From string `json:"from"`
	To   string `json:"to"`
}

// Paths are the ways from one box to another.
type Paths struct {
	Paths []Path `json:"paths"`
	// Detours are held ready for a failure.
	Detours []Path `json:"detours"`
	Pins    []Pin  `json:"pins"`
}

// Pin is the path of a pin that is in force.
type Pin struct {
	Source      netip.Prefix `json:"source"`
	Destination netip.Prefix `json:"destination"`
	Path
}

// Path is a way from one box to another.
type Path struct {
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

// SteerRequest is a drain or undrain of Nodes, or a pin (along Nodes) or
// unpin of the traffic from Source to Destination.
type SteerRequest struct {
	Action      string        `json:"action"` // drain, undrain, pin or unpin
	Nodes       []string      `json:"nodes"`
	Source      netip.Prefix  `json:"source"`
	Destination netip.Prefix  `json:"destination"`
	At          time.Time     `json:"at"`  // zero: now
	For         time.Duration `json:"for"` // zero: until undone
	DryRun      bool          `json:"dry_run"`
}

// SteerResult says which paths a request changes, or would change.
type SteerResult struct {
	DryRun  bool     `json:"dry_run"`
	Rule    Rule     `json:"rule"` // the one made or removed
	Changes []Change `json:"changes"`
}

// Change is a pair of boxes whose paths change, with the nodes of each.
type Change struct {
	Pair
	Before [][]string `json:"before"`
	After  [][]string `json:"after"`
}

// Client asks a daemon about its fabric.
type Client struct{ *control.Client }

// Show returns the nodes, links and rules.
func (c Client) Show(ctx context.Context) (Show, error) {
	return control.Call[Show](ctx, c.Client, ShowRoute, control.None{})
}

// Paths returns the ways between two boxes.
func (c Client) Paths(ctx context.Context, pair Pair) (Paths, error) {
	return control.Call[Paths](ctx, c.Client, PathsRoute, pair)
}

// Steer carries out a drain or a pin, or undoes one.
func (c Client) Steer(ctx context.Context, req SteerRequest) (SteerResult, error) {
	return control.Call[SteerResult](ctx, c.Client, SteerRoute, req)
}

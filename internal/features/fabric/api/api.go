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
//
//reference:json fabric show
type Show struct {
	Nodes    []Node   `json:"nodes"`    // the boxes and relays
	Links    []Link   `json:"links"`    // the links, and ports with nothing at the other end
	Rules    []Rule   `json:"rules"`    // the drains, the pins and the moves off congested links
	Warnings []string `json:"warnings"` // a sentence for each problem
}

// Node is a box or a relay.
type Node struct {
	Name     string     `json:"name"`         // the node's name
	Role     string     `json:"role"`         // box or relay
	RouterID netip.Addr `json:"router_id"`    // its BGP identifier
	Key      uint32     `json:"key,omitzero"` // a relay's key
	// State is up, drained, silent (its daemon is not heard, but its links may work), no_key, or unknown (not a
	// neighbor of the route server).
	State    string         `json:"state"`
	Datapath string         `json:"datapath,omitzero"`  // the datapath that it forwards on
	Slices   []string       `json:"slices,omitempty"`   // the slices that it is in
	Prefixes []netip.Prefix `json:"prefixes,omitempty"` // the native prefixes behind a box
	Exits    []netip.Addr   `json:"exits,omitempty"`    // the exits behind a box
}

// Link is a cable, or a port with nothing at its other end.
type Link struct {
	A        string  `json:"a"`               // the node at one end
	APort    string  `json:"a_port"`          // that node's interface
	B        string  `json:"b"`               // the node at the other end
	BPort    string  `json:"b_port"`          // that node's interface
	State    string  `json:"state"`           // up, drained, congested, down, one_way, flapping or miswired
	Reason   string  `json:"reason,omitzero"` // why the link does not work
	Cost     int     `json:"cost"`            // its cost
	MTU      int     `json:"mtu"`             // its MTU
	Capacity float64 `json:"capacity"`        // its capacity in bits per second, or 0
	AToB     float64 `json:"a_to_b"`          // the traffic from a to b, in bits per second
	BToA     float64 `json:"b_to_a"`          // the traffic from b to a, in bits per second
	Load     float64 `json:"load"`            // the busier direction's share of the capacity, or 0
}

// Rule is a drain, a pin, or a move that relieves a link.
type Rule struct {
	Kind        string       `json:"kind"`                 // drain, pin, or relief for a move off a congested link
	Nodes       []string     `json:"nodes"`                // what is drained, the path of a pin, or the two boxes of a move
	Source      netip.Prefix `json:"source,omitzero"`      // a pin's source prefix
	Destination netip.Prefix `json:"destination,omitzero"` // a pin's destination prefix
	From        time.Time    `json:"from,omitzero"`        // when the rule starts
	Until       time.Time    `json:"until,omitzero"`       // when it ends
	State       string       `json:"state"`                // active, scheduled or suspended
	Reason      string       `json:"reason,omitzero"`      // why it is suspended
	Text        string       `json:"text"`                 // the rule as a sentence
}

// Pair names two boxes.
type Pair struct {
	From string `json:"from"` // the box that sends
	To   string `json:"to"`   // the box that receives
}

// Paths are the ways from one box to another.
//
//reference:json fabric path
type Paths struct {
	Paths   []Path `json:"paths"`   // the paths in use
	Detours []Path `json:"detours"` // the paths that are held ready for a failure
	Pins    []Pin  `json:"pins"`    // the paths of the pins in force
}

// Pin is the path of a pin that is in force.
type Pin struct {
	Source      netip.Prefix `json:"source"`      // the pin's source prefix
	Destination netip.Prefix `json:"destination"` // its destination prefix
	Path
}

// Path is a way from one box to another.
type Path struct {
	Nodes     []string `json:"nodes"`      // every node on the path, both boxes included
	Relays    []string `json:"relays"`     // the nodes between the boxes
	Ports     []int    `json:"ports"`      // the port by which the path leaves each relay
	Cost      int      `json:"cost"`       // the sum of the links' costs
	Label     string   `json:"label"`      // the label of the key format, as a decimal string
	LabelBits int      `json:"label_bits"` // the label's size in bits
	Format    string   `json:"format"`     // key, stack, plain (there is no relay) or too_long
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
//
//reference:json fabric drain, undrain, pin and unpin
type SteerResult struct {
	DryRun  bool     `json:"dry_run"` // true if nothing was changed
	Rule    Rule     `json:"rule"`    // the rule that was added or removed
	Changes []Change `json:"changes"` // the pairs of boxes whose paths change
}

// Change is a pair of boxes whose paths change, with the nodes of each.
type Change struct {
	Pair
	Before [][]string `json:"before"` // the nodes of each path before
	After  [][]string `json:"after"`  // the nodes of each path after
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

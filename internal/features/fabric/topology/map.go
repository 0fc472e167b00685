// Package topology is the map of a fabric, and the paths that follow from it.
//
// A controller sends every box the same map. Paths depend on the map alone, so a box,
// its controllers and `fabric plan` all compute the same paths. Nothing here does I/O
// or reads a clock.
package topology

import (
	"net/netip"
	"slices"
)

// MaxPins is how many pins there may be from one box to another.
const MaxPins = 64

// Map holds everything that decides paths. Boxes are sent it as JSON.
type Map struct {
	// Controller is the router ID of the route server that built the map.
	Controller netip.Addr `json:"controller,omitzero"`
	Nodes      []Node     `json:"nodes"`
	// Links are those that work.
	Links []Link `json:"links"`
	// Damped are the links that work now, but have been flapping. Like drained ones,
	// they are used only where there is no other path.
	Damped []Link `json:"damped,omitempty"`
	// Paths is how many paths flows are spread over.
	Paths  int                 `json:"paths"`
	Slices map[string][]string `json:"slices,omitempty"`
	// Rules are those in force.
	Rules []Rule `json:"rules,omitempty"`
	Moves []Move `json:"moves,omitempty"`
	// Withdrawn marks the last map of a controller that has been turned off. The
	// rest is still filled in, for boxes of releases that do not know this field.
	Withdrawn bool `json:"withdrawn,omitzero"`
}

// Node is a box or a relay.
type Node struct {
	Name string `json:"name"`
	Box  bool   `json:"box,omitzero"`
	Key  uint32 `json:"key,omitzero"`
	// Prefixes and Exits are those behind a box's edge ports.
	Prefixes []netip.Prefix `json:"prefixes,omitempty"`
	Exits    []netip.Addr   `json:"exits,omitempty"`
	// Unheard marks a box that the controller knows only from its neighbors. Other boxes
	// then keep the prefixes and exits that they last had for it.
	Unheard bool `json:"unheard,omitzero"`
}

// End is a port of a node. Ports are numbered from 1.
type End struct {
	Node string `json:"node"`
	Port int    `json:"port"`
}

// Link is a cable between two ports.
type Link struct {
	A    End `json:"a"`
	B    End `json:"b"`
	Cost int `json:"cost"`
	MTU  int `json:"mtu"`
}

// Joins reports whether the link is between two nodes, in either order.
func (l Link) Joins(a, b string) bool {
	return l.A.Node == a && l.B.Node == b || l.A.Node == b && l.B.Node == a
}

// From returns the link's end at a node, and the other.
func (l Link) From(node string) (near, far End) {
	if l.A.Node == node {
		return l.A, l.B
	}
	return l.B, l.A
}

// Move keeps the traffic from one box to another off congested links.
type Move struct {
	From string `json:"from"`
	To   string `json:"to"`
	// Avoid names each link by the end that the traffic would enter it at.
	Avoid []End `json:"avoid"`
}

// Node returns the node of that name.
func (m *Map) Node(name string) (Node, bool) {
	i := slices.IndexFunc(m.Nodes, func(n Node) bool { return n.Name == name })
	if i >= 0 {
		return m.Nodes[i], true
	}
	return Node{}, false
}

// Boxes returns the names of the boxes.
func (m *Map) Boxes() (names []string) {
	for _, n := range m.Nodes {
		if n.Box {
			names = append(names, n.Name)
		}
	}
	return names
}

package controller

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/asnfwd/asnfwd/internal/features/fabric/lldp"
	"github.com/asnfwd/asnfwd/internal/features/fabric/note"
	"github.com/asnfwd/asnfwd/internal/features/fabric/topology"
)

// member is a node, by its own last report or else by a neighbor's word.
type member struct {
	note.Report
	// fresh is set while reports keep coming.
	fresh bool
	// stranger is set if the node cannot be one of the route server's neighbors.
	stranger bool
}

// cable is a link in any state, with A before B. B is zero if nothing was heard.
type cable struct {
	topology.Link
	ports    [2]string
	state    lldp.State
	reason   string
	capacity float64
	// rates has what enters at A, and at B.
	rates [2]float64
}

// survey is the reports put together.
type survey struct {
	members map[string]*member
	cables  []cable
}

func (s *survey) names() []string { return slices.Sorted(maps.Keys(s.members)) }

// addHearsay adds the nodes that only their neighbors tell of. A relay whose
// daemon was gone before we started is one, and it may well be forwarding.
func (s *survey) addHearsay(awaited func(box bool) bool) {
	for _, name := range s.names() {
		for _, p := range s.members[name].Ports {
			if peer := p.Peer; peer.Node != "" && p.State != lldp.Down && s.members[peer.Node] == nil {
				m := &member{stranger: !awaited(peer.Box)}
				m.Node, m.ID = topology.Node{Name: peer.Node, Box: peer.Box, Key: peer.Key, Unheard: true}, peer.ID
				s.members[peer.Node] = m
			}
		}
	}
}

func compareEnds(a, b topology.End) int {
	return cmp.Or(cmp.Compare(a.Node, b.Node), cmp.Compare(a.Port, b.Port))
}

// port returns a node's own view of an end, if it gave one.
func (s *survey) port(e topology.End) (p note.Port, fresh, ok bool) {
	m := s.members[e.Node]
	if m == nil || e.Port < 1 || e.Port > len(m.Ports) {
		return p, m != nil && m.fresh, false
	}
	return m.Ports[e.Port-1], m.fresh, true
}

func (s *survey) addCables() {
	seen := map[topology.Link]bool{}
	for _, name := range s.names() {
		for i, p := range s.members[name].Ports {
			if c := s.cable(topology.End{Node: name, Port: i + 1}, p); !seen[topology.Link{A: c.A, B: c.B}] {
				seen[topology.Link{A: c.A, B: c.B}], s.cables = true, append(s.cables, c)
			}
		}
	}
	// A port that hears nothing is shown once, with the one that hears it.
	heard := map[topology.End]bool{}
	for l := range seen {
		if l.B.Node != "" {
			heard[l.A], heard[l.B] = true, true
		}
	}
	s.cables = slices.DeleteFunc(s.cables, func(c cable) bool { return c.B.Node == "" && heard[c.A] })
	slices.SortFunc(s.cables, func(a, b cable) int { return cmp.Or(compareEnds(a.A, b.A), compareEnds(a.B, b.B)) })
}

// cable judges the link at a port by both ends: the worse word counts, but an
// old report yields to a fresh one.
func (s *survey) cable(near topology.End, p note.Port) cable {
	far, fresh := p.Peer.End, s.members[near.Node].fresh
	c := cable{
		Link:  topology.Link{A: near, B: far, Cost: max(p.Cost, p.Peer.Cost), MTU: min(p.MTU, cmp.Or(p.Peer.MTU, p.MTU))},
		ports: [2]string{p.Name, p.Peer.PortName}, state: lldp.Up,
	}
	blame := func(state lldp.State, node, port, reason string) {
		if lldp.Worse(c.state, state) != c.state {
			c.state, c.reason = state, fmt.Sprintf("%s %s %s", node, port, reason)
		}
	}
	q, farFresh, told := s.port(far)
	if fresh || !farFresh {
		blame(p.State, near.Node, p.Name, p.Reason)
	}
	switch other := s.members[far.Node]; {
	case other == nil, p.State == lldp.Down && (other.stranger || other.ID != p.Peer.ID):
		// Nothing was heard, or something that is no longer in the fabric.
		c.B, c.ports[1] = topology.End{}, ""
		if c.state == lldp.Up {
			blame(lldp.Down, near.Node, p.Name, p.Reason)
		}
		return c
	case other.ID != p.Peer.ID:
		blame(lldp.Miswired, near.Node, p.Name, fmt.Sprintf("hears a second node named %s, with router ID %s", far.Node, p.Peer.ID))
	case other.stranger:
		blame(lldp.Miswired, near.Node, p.Name, fmt.Sprintf("hears %s, which is not a neighbor of this route server", far.Node))
	case !farFresh && fresh, !told && !farFresh:
	case !told || q.Peer.Node != "" && q.Peer.End != near:
		if !fresh || p.State == lldp.Down {
			// The other end has been given another cable.
			c.B, c.ports[1] = topology.End{}, ""
			c.state, c.reason = lldp.Down, fmt.Sprintf("%s %s no longer leads to %s", near.Node, p.Name, far.Node)
			return c
		}
		blame(lldp.Miswired, near.Node, p.Name, fmt.Sprintf("hears %s %s, which hears another port", far.Node, p.Peer.PortName))
	default:
		blame(q.State, far.Node, q.Name, q.Reason)
	}
	c.rates = [2]float64{ifSet(fresh, p.Rate), ifSet(farFresh, q.Rate)}
	if c.capacity = min(p.Capacity, q.Capacity); c.capacity == 0 {
		c.capacity = max(p.Capacity, q.Capacity)
	}
	if compareEnds(c.B, c.A) < 0 {
		c.A, c.B = c.B, c.A
		slices.Reverse(c.ports[:])
		slices.Reverse(c.rates[:])
	}
	return c
}

func ifSet[T any](set bool, v T) (zero T) {
	if set {
		return v
	}
	return zero
}

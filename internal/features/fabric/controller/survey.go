package controller

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/asnfwd/asnfwd/internal/features/fabric/lldp"
	"github.com/asnfwd/asnfwd/internal/features/fabric/message"
	"github.com/asnfwd/asnfwd/internal/features/fabric/topology"
)

// member is a node of the fabric, as its last report or else a neighbor describes it.
type member struct {
	message.Report
	// fresh is set while reports keep coming.
	fresh bool
	// unconfigured is set if the node cannot be one of the route server's BGP neighbors.
	unconfigured bool
}

// cable is a link in any state. A sorts before B, and B is zero if the port at A hears
// nothing.
type cable struct {
	topology.Link
	ports  [2]string
	state  lldp.State
	reason string
	// broken is set if the link carries no frames now. One that is flapping may.
	broken   bool
	capacity float64
	// rates has what enters at A, and at B.
	rates [2]float64
}

// survey is the topology according to all the reports.
type survey struct {
	members map[string]*member
	cables  []cable
}

func (s *survey) names() []string { return slices.Sorted(maps.Keys(s.members)) }

// addUnreported adds the nodes that are known only from their neighbors' reports. An
// example is a relay whose daemon stopped before we started, and which may well still
// be forwarding. awaited says whether a configured box or relay has yet to report.
func (s *survey) addUnreported(awaited func(box bool) bool) {
	for _, name := range s.names() {
		for _, p := range s.members[name].Ports {
			peer := p.Peer
			if peer.Node != "" && p.State != lldp.Down && s.members[peer.Node] == nil {
				m := &member{unconfigured: !awaited(peer.Box)}
				m.Node, m.ID = topology.Node{Name: peer.Node, Box: peer.Box, Key: peer.Key, Unheard: true}, peer.ID
				s.members[peer.Node] = m
			}
		}
	}
}

func compareEnds(a, b topology.End) int {
	return cmp.Or(cmp.Compare(a.Node, b.Node), cmp.Compare(a.Port, b.Port))
}

// port returns a node's own report of one of its ports, if there is one.
func (s *survey) port(e topology.End) (p message.Port, fresh, ok bool) {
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
			c := s.cable(topology.End{Node: name, Port: i + 1}, p)
			if !seen[topology.Link{A: c.A, B: c.B}] {
				seen[topology.Link{A: c.A, B: c.B}], s.cables = true, append(s.cables, c)
			}
		}
	}
	// If a port hears nothing but another port hears it, only their common link is
	// shown.
	heard := map[topology.End]bool{}
	for l := range seen {
		if l.B.Node != "" {
			heard[l.A], heard[l.B] = true, true
		}
	}
	s.cables = slices.DeleteFunc(s.cables, func(c cable) bool { return c.B.Node == "" && heard[c.A] })
	slices.SortFunc(s.cables, func(a, b cable) int { return cmp.Or(compareEnds(a.A, b.A), compareEnds(a.B, b.B)) })
}

// cable works out the state of the link at a port from the reports of both ends. The
// worse state counts, except that a fresh report overrides an old one.
func (s *survey) cable(near topology.End, p message.Port) cable {
	far, fresh := p.Peer.End, s.members[near.Node].fresh
	c := cable{
		Link:  topology.Link{A: near, B: far, Cost: max(p.Cost, p.Peer.Cost), MTU: min(p.MTU, cmp.Or(p.Peer.MTU, p.MTU))},
		ports: [2]string{p.Name, p.Peer.PortName}, state: lldp.Up,
	}
	degrade := func(state lldp.State, node, port, reason string) {
		c.broken = c.broken || state != lldp.Up && state != lldp.Flapping
		if lldp.Worse(c.state, state) != c.state {
			c.state, c.reason = state, fmt.Sprintf("%s %s %s", node, port, reason)
		}
	}
	q, farFresh, reported := s.port(far)
	if fresh || !farFresh {
		degrade(p.State, near.Node, p.Name, p.Reason)
		c.broken = !p.Works()
	}
	switch other := s.members[far.Node]; {
	case other == nil, p.State == lldp.Down && (other.unconfigured || other.ID != p.Peer.ID):
		// Nothing was heard, or something that is no longer in the fabric.
		c.B, c.ports[1] = topology.End{}, ""
		if c.state == lldp.Up {
			degrade(lldp.Down, near.Node, p.Name, p.Reason)
		}
		return c
	case other.ID != p.Peer.ID:
		degrade(lldp.Miswired, near.Node, p.Name, fmt.Sprintf("hears a second node named %s, with router ID %s", far.Node, p.Peer.ID))
	case other.unconfigured:
		degrade(lldp.Miswired, near.Node, p.Name, fmt.Sprintf("hears %s, which is not a neighbor of this route server", far.Node))
	case !farFresh && fresh, !reported && !farFresh:
	case !reported || q.Peer.Node != "" && q.Peer.End != near:
		if !fresh || p.State == lldp.Down {
			// The other end has been given another cable.
			c.B, c.ports[1] = topology.End{}, ""
			c.state, c.reason = lldp.Down, fmt.Sprintf("%s %s no longer leads to %s", near.Node, p.Name, far.Node)
			return c
		}
		degrade(lldp.Miswired, near.Node, p.Name, fmt.Sprintf("hears %s %s, which hears another port", far.Node, p.Peer.PortName))
	default:
		degrade(q.State, far.Node, q.Name, q.Reason)
		c.broken = c.broken || !q.Works()
	}
	c.rates = [2]float64{ifSet(fresh, p.Rate), ifSet(farFresh, q.Rate)}
	c.capacity = min(p.Capacity, q.Capacity)
	if c.capacity == 0 {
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

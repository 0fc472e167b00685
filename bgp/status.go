package bgp

import (
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
)

// NeighborStatus is the state of a neighbor's session.
type NeighborStatus struct {
	Address netip.Addr
	// State is idle, active, openconfirm or established.
	State  string
	Uptime time.Duration
	// Received and Sent count paths; Stale those of Received from lost sessions.
	Received, Sent, Stale int
	// Queued counts the prefixes that wait to be sent.
	Queued int
	// Complete is set once it has sent its whole table.
	Complete bool
	// Linked is set while the session is a Link.
	Linked bool
	// Sessions counts how often it has been established.
	Sessions uint64
	// Rejected counts refused routes, by reason.
	Rejected  map[string]uint64
	LastError string
}

func statuses(neighbors []speaker.NeighborStatus) []NeighborStatus {
	if neighbors == nil {
		return nil
	}
	out := make([]NeighborStatus, len(neighbors))
	for i, n := range neighbors {
		sum := n.Total()
		out[i] = NeighborStatus{
			Address: n.Address, State: n.State, Uptime: n.Uptime, Received: sum.Received, Sent: sum.Sent, Stale: sum.Stale, Queued: sum.Queued,
			Complete: n.Complete, Linked: n.Linked, Sessions: n.Sessions, Rejected: sum.Rejected, LastError: n.LastError,
		}
	}
	return out
}

// Link is the control channel between a route server and a box. It carries control
// messages, called notes here, and a heartbeat on their BGP session.
type Link struct {
	Up bool
	// Heard is when a message last came.
	Heard time.Time
	// HungUp is set if the session was closed, rather than lost in silence.
	HungUp bool
	// Stale is set while routes from a lost session are in use.
	Stale bool
}

// Route is one path, in a form for display.
type Route struct {
	Prefix   netip.Prefix
	Neighbor netip.Addr // who sent it; unset for our own
	NextHop  netip.Addr
	// Path is written as routers show it: 1 2 {3,4}.
	Path           string
	LocalPref, MED uint32
	Communities    []string
	Stale          bool
}

func publicRoute(r speaker.Route) Route {
	return Route{
		Prefix: r.Prefix, Neighbor: r.Neighbor, NextHop: r.NextHop, Path: r.Path,
		LocalPref: r.LocalPref, MED: r.MED, Communities: r.Communities, Stale: r.Stale,
	}
}

// Package message defines the messages between a node and a controller, other than the
// map that a box gets. They travel as JSON over the control channel. Each is complete,
// and replaces the one before.
package message

import (
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/internal/features/fabric/lldp"
	"github.com/asnfwd/asnfwd/internal/features/fabric/topology"
)

// Interval is the time between reports, unless a link changes.
const Interval = time.Second

// Report is what a box or a relay tells its controllers.
type Report struct {
	topology.Node
	ID netip.Addr `json:"id"`
	// Datapath is xdp or portable.
	Datapath string `json:"datapath"`
	// Ports has port 1 first.
	Ports []Port `json:"ports"`

	// Only a box sets the remaining fields.
	Format string `json:"format,omitzero"`
	// Rates has the bits per second that it sends to each box, pinned traffic excluded.
	Rates map[string]float64 `json:"rates,omitempty"`
	// Controller built the map that the box uses. Keys and the box's own Moves come from
	// that map. From them another controller, or the same one after a restart, learns
	// what it must not change.
	Controller netip.Addr        `json:"controller,omitzero"`
	Keys       map[string]uint32 `json:"keys,omitempty"`
	Moves      []topology.Move   `json:"moves,omitempty"`
}

// Port is one end's view of a link.
type Port struct {
	Name   string     `json:"name"`
	State  lldp.State `json:"state"`
	Reason string     `json:"reason,omitzero"`
	// Damped is set while the state is flapping, but the link works.
	Damped bool `json:"damped,omitzero"`
	Cost   int  `json:"cost"`
	MTU    int  `json:"mtu"`
	// Peer is what was last heard, and is zero if nothing ever was.
	Peer Peer `json:"peer,omitzero"`
	// Capacity and Rate are in bits per second. Rate counts the labelled frames sent.
	Capacity float64 `json:"capacity,omitzero"`
	Rate     float64 `json:"rate,omitzero"`
}

// Works reports whether the link carries frames now.
func (p Port) Works() bool { return p.State == lldp.Up || p.Damped }

// Peer is the other end of a link, as it describes itself.
type Peer struct {
	topology.End
	PortName string     `json:"port_name"`
	ID       netip.Addr `json:"id"`
	Box      bool       `json:"box,omitzero"`
	Key      uint32     `json:"key,omitzero"`
	Cost     int        `json:"cost"`
	MTU      int        `json:"mtu"`
}

// Grant assigns a key, and is the only message to a relay. The relay takes Key only if
// its current key is Replaces, so that an outdated controller cannot undo another's
// work.
type Grant struct {
	Key      uint32 `json:"key"`
	Replaces uint32 `json:"replaces"`
}

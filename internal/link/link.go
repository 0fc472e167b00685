// Package link defines the notes that a route server and a box exchange inside
// their BGP session. They are JSON, so that either end can gain a field without
// the other knowing; each note is whole, and replaces the one before.
package link

import (
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/steering"
)

// Advice is what a route server tells its boxes.
type Advice struct {
	Down []netip.Addr `json:"down"`
	// Rules are those in force now.
	Rules []steering.Rule `json:"rules"`
}

// Report is what a box tells its route servers.
type Report struct {
	// Ready is unset while the box has no table, and so knows none of its exits.
	Ready bool `json:"ready"`
	// Survives says that the box goes on forwarding if its session closes.
	Survives bool `json:"survives"`
	// Exits are those behind the box, and whether each is up.
	Exits map[netip.Addr]bool `json:"exits"`
	// Totals has the traffic that entered at this box, for each exit. Flows has
	// the same for the busiest pairs of origin and exit.
	Totals []Flow `json:"totals"`
	Flows  []Flow `json:"flows"`
}

// Flow is traffic since the box started, and its rate in the last second.
type Flow struct {
	Origin           uint32     `json:"o,omitzero"`
	Exit             netip.Addr `json:"e,omitzero"`
	Packets          uint64     `json:"p"`
	Bytes            uint64     `json:"b"`
	PacketsPerSecond float64    `json:"pps"`
	BitsPerSecond    float64    `json:"bps"`
}

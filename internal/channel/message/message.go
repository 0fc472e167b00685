// Package message defines the messages of channel.TopicSteering: a route server
// sends its SteeringState, and a box its Report.
package message

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/internal/routeserver/steering"
)

// SteeringState is what a route server tells its boxes.
type SteeringState struct {
	Down []netip.Addr `json:"down"`
	// Exits are those known to be behind a box, and whether any box reaches each.
	Exits map[netip.Addr]bool `json:"exits"`
	// Bits has the greatest of the boxes' Report.Bits for each exit.
	Bits map[netip.Addr]int `json:"bits,omitempty"`
	// Rules are those in force now.
	Rules []steering.Rule `json:"rules"`
}

// Equal reports whether two states say the same, in the same order.
func (a SteeringState) Equal(b SteeringState) bool {
	return slices.Equal(a.Down, b.Down) && maps.Equal(a.Exits, b.Exits) && maps.Equal(a.Bits, b.Bits) && slices.Equal(a.Rules, b.Rules)
}

// AddBits merges the route lengths of a report, or of another state.
func (a *SteeringState) AddBits(lengths map[netip.Addr]int) {
	for exit, bits := range lengths {
		if a.Bits == nil {
			a.Bits = map[netip.Addr]int{}
		}
		a.Bits[exit] = max(a.Bits[exit], bits)
	}
}

// Report is what a box tells its route servers.
type Report struct {
	// Ready is unset while the box has no table, and so knows none of its exits.
	Ready bool `json:"ready"`
	// Survives says that the box goes on forwarding if its session closes.
	Survives bool `json:"survives"`
	// Exits are those behind the box, and whether each is up.
	Exits map[netip.Addr]bool `json:"exits"`
	// Bits has the length of the route by which the box found each of Exits. A
	// box whose route merely covers another box's exit learns so from it.
	Bits map[netip.Addr]int `json:"bits,omitempty"`
	// Remembered are the Exits of the last SteeringState. They are how a route server
	// that has restarted learns of exits whose own box is dead.
	Remembered map[netip.Addr]bool `json:"remembered"`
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
	// Locator is what most of an origin's last second was translated to. It is
	// unset if that went plain.
	Locator netip.Addr `json:"l,omitzero"`
	// OneIn, unless 0, says that the last second is an estimate from one packet
	// in that many.
	OneIn uint32 `json:"n,omitzero"`
}

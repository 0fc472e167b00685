package filter

import (
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/statefile"
)

const topic channel.Topic = 7

// ruleSet is a route server's message to its boxes.
type ruleSet struct {
	// Routes are those that it has found valid and enforceable.
	Routes []route `json:"routes,omitempty"`
	// Feeds are the neighbors whose routes it has all of.
	Feeds    []netip.Addr `json:"feeds,omitempty"`
	Sessions endpoints    `json:"sessions,omitzero"`
}

// report is a box's message to its route servers.
type report struct {
	// Configured are the rules of its own configuration.
	Configured []Rule `json:"configured,omitempty"`
	// Counts has the FlowSpec rules that have matched anything, by their IDs.
	Counts map[string]acl.Count `json:"counts,omitempty"`
}

var storeFormat = statefile.Format{Name: "flowspec.json", Version: 1, Loss: "FlowSpec rules are not enforced until they have been sent again"}

// stored lets the rules outlast a restart.
type stored struct {
	Version int `json:"version"`
	// Servers has the last rules of each route server. The daemon's own have an empty address.
	Servers map[netip.Addr]ruleSet `json:"servers"`
}

// Check accepts any content, since each route is checked when it is parsed.
func (stored) Check() error { return nil }

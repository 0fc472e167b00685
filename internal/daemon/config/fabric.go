package config

import (
	"fmt"
	"strings"
	"unicode"
)

// The limits of a fabric.
const (
	MaxPorts = 255
	MaxPaths = 8
	MaxCost  = 1 << 24
	maxName  = 63
)

// CheckName says why a node cannot have a name. Commands take lists of names,
// with commas.
func CheckName(name string) error {
	odd := func(r rune) bool {
		return !unicode.IsGraphic(r) || unicode.IsSpace(r) || r == ',' || r == unicode.ReplacementChar
	}
	if name == "" || len(name) > maxName || strings.ContainsFunc(name, odd) {
		return fmt.Errorf("%s cannot be a name; use 1 to %d bytes of UTF-8, without blanks or commas", quote(name), maxName)
	}
	return nil
}

// Links is what a box or a relay says of the links at its ports, by interface.
type Links struct {
	Costs    map[string]int     // 1 if absent
	Capacity map[string]float64 // bits per second; unlimited if absent
}

// Relay is the relay section.
type Relay struct {
	Ports    []string // numbered from 1
	Datapath string   // auto, xdp or portable
	Links
}

// Fabric is the route_server.fabric section.
type Fabric struct {
	Paths     int
	Threshold float64 // share of a link's capacity, above 0 and at most 1
	Slices    map[string][]string
}

// Package message defines what boxes and route servers tell each other about
// carried frames. Messages are JSON, and unknown fields are ignored.
package message

import (
	"net/netip"
	"time"
)

// The topics. A message replaces the last one of its topic.
const (
	// TopicNames has a box's Hello, and a route server's Directory.
	TopicNames = 3
	// TopicMisses has a box's Misses, and a route server's Receipt.
	TopicMisses = 4
)

// HoldTime is how long a frame waits for its name.
const HoldTime = 10 * time.Second

// Hello describes a box that carries frames.
type Hello struct {
	Name     string     `json:"name"`
	RouterID netip.Addr `json:"router_id"`
	// Address and Key are the destination and GRE key of what is sent to it.
	Address netip.Addr `json:"address"`
	Key     uint32     `json:"key"`
	// Token identifies one run of the box, in its beacons and its Misses.
	Token         uint64         `json:"token"`
	Architectures []Architecture `json:"architectures"`
}

// Architecture describes an architecture that a box carries.
type Architecture struct {
	Name       string `json:"name"`
	EtherType  uint16 `json:"ethertype"`
	NameLength int    `json:"name_length"`
	// StandIns are the boxes that are the designated forwarder on a LAN of this box.
	StandIns []string `json:"stand_ins,omitempty"`
}

// Box is a Hello, and the address of the session that it came by.
type Box struct {
	Hello
	Neighbor netip.Addr `json:"neighbor"`
}

// Aliases returns the name, router ID and session address by which a box may be named.
func (b Box) Aliases() []string {
	words := []string{b.Name}
	for _, a := range []netip.Addr{b.RouterID, b.Neighbor} {
		if a.IsValid() {
			words = append(words, a.String())
		}
	}
	return words
}

// Map has the boxes that want each name, by architecture and by the name in hex.
type Map map[string]map[string][]string

// Directory is all that a route server knows.
type Directory struct {
	Boxes []Box `json:"boxes"`
	// Names is nil while the route server cannot read its file. A box then keeps
	// the names that it has.
	Names Map `json:"names"`
}

// Misses are the next frames that a box holds. It sends more after a Receipt.
type Misses struct {
	Box    string `json:"box"`
	Token  uint64 `json:"token"`
	Misses []Miss `json:"misses"`
}

// Miss is a frame whose name is unknown.
type Miss struct {
	// Number rises with each frame that a box holds.
	Number       uint64 `json:"number"`
	Architecture string `json:"architecture"`
	Name         string `json:"name"`
	Frame        []byte `json:"frame"`
}

// Receipt names the last Miss that a route server has taken.
type Receipt struct {
	Token  uint64 `json:"token"`
	Number uint64 `json:"number"`
}

package control

// Port is an interface whose packets a box takes.
type Port struct {
	Name string `json:"name"`
	Side string `json:"side"` // edge or core
	// Kind is device for a physical interface, else its type: vlan, bond.
	Kind string `json:"kind"`
	// On is the configured port whose macvlan this is.
	On string `json:"on,omitempty"`
	// Hook is xdp, tc or tun, or none while the interface is missing.
	Hook    string      `json:"hook"`
	Reason  string      `json:"reason"`
	Packets PortPackets `json:"packets"`
}

// PortPackets counts a port's transit packets by where they were handled. Those
// of a macvlan that went through TUN count for the port that it is on.
type PortPackets struct {
	XDP uint64 `json:"xdp"`
	TC  uint64 `json:"tc"`
	TUN uint64 `json:"tun"`
}

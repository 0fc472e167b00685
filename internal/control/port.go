package control

// Port is an interface whose packets a box takes.
type Port struct {
	Name string `json:"name"` // the interface's name
	Side string `json:"side"` // edge or core
	// Kind is device for a physical interface, or else its type, such as vlan or bond.
	Kind    string      `json:"kind"`
	On      string      `json:"on,omitempty"` // for a macvlan, the configured port that it is on
	Hook    string      `json:"hook"`         // its datapath: xdp, tc or tun; none while the interface is missing
	Reason  string      `json:"reason"`       // why it has that datapath
	Packets PortPackets `json:"packets"`      // its transit packets, by where they were handled
}

// PortPackets counts a port's transit packets by where they were handled. Those
// of a macvlan that went through TUN count for the port that it is on.
type PortPackets struct {
	XDP uint64 `json:"xdp"` // the number handled by XDP
	TC  uint64 `json:"tc"`  // the number handled on the tc hook
	TUN uint64 `json:"tun"` // the number handled by the daemon
}

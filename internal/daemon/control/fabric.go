package control

// FabricPath is a way from one box to another.
type FabricPath struct {
	// Nodes has both boxes, and Relays the nodes between them.
	Nodes  []string `json:"nodes"`
	Relays []string `json:"relays"`
	// Ports has the port that the path leaves each relay by.
	Ports []int `json:"ports"`
	Cost  int   `json:"cost"`
	// Label is in decimal. A stack carries the ports instead.
	Label     string `json:"label"`
	LabelBits int    `json:"label_bits"`
	// Format is key, stack, plain (there is no relay) or too_long.
	Format string `json:"format"`
}

package topology

import (
	"github.com/asnfwd/asnfwd/internal/daemon/control"
	"github.com/asnfwd/asnfwd/internal/fabric/label"
)

// Describe returns the path as commands show it, from a box that prefers a format.
func (p Path) Describe(f label.Format) control.FabricPath {
	ports := make([]int, len(p.Hops))
	for i, h := range p.Hops {
		ports[i] = h.Port
	}
	return control.FabricPath{
		Nodes: p.Nodes, Relays: p.Nodes[1 : len(p.Nodes)-1], Ports: ports, Cost: p.Cost,
		Label: p.Label.String(), LabelBits: p.Label.Bits(), Format: string(p.Format(f)),
	}
}

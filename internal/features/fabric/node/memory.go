package node

import (
	"bytes"
	"maps"

	"github.com/asnfwd/asnfwd/internal/features/fabric/lldp"
	"github.com/asnfwd/asnfwd/internal/statefile"
)

var memoryFormat = statefile.Format{Name: "links.json", Version: 1, Loss: "neighbors whose daemons are down are not found"}

// memory is the stored neighbor of each port. A neighbor that forwards without its
// daemon sends no hellos, so a restarted node would not otherwise know whom to ask for
// an echo.
type memory struct {
	Version int `json:"version"`
	// Hellos has the last frame heard, by the name of the port.
	Hellos map[string][]byte `json:"hellos"`
}

func (memory) Check() error { return nil }

// recall loads the stored neighbors. uninterrupted says that the ports have been
// forwarding since they were stored.
func (n *node) recall(uninterrupted bool) {
	n.memoryFile, n.memory = statefile.Open[memory](n.options.StateDir, memoryFormat)
	for _, p := range n.ports {
		if h, ok := lldp.Parse(n.memory.Hellos[p.Self.Port]); ok {
			p.Recall(h, uninterrupted)
		}
	}
}

func (n *node) storeNeighbors() {
	next := memory{memoryFormat.Version, map[string][]byte{}}
	n.mu.Lock()
	for _, p := range n.ports {
		if h, ok := p.Port.Peer(); ok && h.Survives && !h.Leaving {
			h.Hears, h.Starting = lldp.Identity{}, false
			next.Hellos[p.Self.Port] = h.Frame(lldp.Group)
		}
	}
	n.mu.Unlock()
	if maps.EqualFunc(next.Hellos, n.memory.Hellos, bytes.Equal) {
		return
	}
	err := n.memoryFile.Save(next)
	n.recordResult("storing the neighbors", err)
	if err == nil {
		n.memory = next
	}
}

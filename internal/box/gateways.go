package box

import (
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/statefile"
)

var gatewaysFormat = statefile.Format{Name: "gateways.json", Version: 1, Loss: "a gateway that is dead passes for one that ignores probes"}

type storedGateways struct {
	Version int `json:"version"`
	// Alive has the gateways that have ever answered a probe, and whether each still does.
	Alive map[netip.Addr]bool `json:"alive"`
}

func (storedGateways) Check() error { return nil }

// Gateways is the file in which a box remembers which gateways answer its probes.
type Gateways struct {
	*statefile.Keeper[storedGateways]
}

// OpenGateways returns the file, and its content for datapath.Options.
func OpenGateways(stateDir string) (*Gateways, map[netip.Addr]bool) {
	keeper, stored := statefile.Keep[storedGateways](stateDir, gatewaysFormat)
	return &Gateways{keeper}, stored.Alive
}

func (g *Gateways) set(alive map[netip.Addr]bool) {
	g.Set(storedGateways{gatewaysFormat.Version, alive}, len(alive) == 0)
}

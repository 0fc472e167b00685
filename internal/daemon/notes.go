package daemon

import (
	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/daemon/config"
)

// Notes returns what is amiss on this machine, though the daemon would start.
func Notes(cfg *config.Config) []string {
	if cfg.Box == nil {
		return nil
	}
	return datapath.Notes(datapath.Options{Box: *cfg.Box, Range: cfg.Range, Range6: cfg.Range6})
}

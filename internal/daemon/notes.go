package daemon

import (
	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/daemon/config"
)

// Notes returns what is amiss on this machine, though the daemon would start.
func Notes(cfg *config.Config) []string {
	if cfg.Box == nil {
		return nil
	}
	return datapath.Notes(datapath.Options{Box: *cfg.Box, Range: cfg.Range, Range6: cfg.Range6})
}

// Diagnose says what the daemon would do on this machine, changing nothing.
func Diagnose(cfg *config.Config) (d datapath.Diagnosis, err error) {
	if cfg.Box == nil {
		d = datapath.Diagnosis{Healthy: true, Datapath: "none"}
		d.Findings.Add(ports.Fine, "box", "the file has no box, and nothing else depends on the machine's ports")
	} else if d, err = datapath.Diagnose(datapath.Options{Box: *cfg.Box, Range: cfg.Range, Range6: cfg.Range6}); err != nil {
		return d, err
	}
	for _, note := range cfg.Notes() {
		d.Findings.Add(ports.Note, "file", "%s", note)
	}
	return d, nil
}

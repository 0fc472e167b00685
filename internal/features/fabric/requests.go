package fabric

import (
	"errors"
	"maps"
	"time"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/features/fabric/controller"
	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
	"github.com/asnfwd/asnfwd/internal/features/fabric/topology"
)

var errNotController = errors.New("this daemon follows its route servers; give the command to them")

// Waiting says why the node is not ready, and nothing if it is or there is none.
func (f *Fabric) Waiting() string {
	if f.node == nil {
		return ""
	}
	return f.node.Status().Waiting
}

// Complete adds the fabric's part to a daemon's status.
func (f *Fabric) Complete(s *control.Status) {
	if f.controller != nil {
		s.Warnings = append(s.Warnings, f.controller.Warnings()...)
	}
	if f.node == nil {
		return
	}
	own := f.node.Status()
	s.Warnings = append(s.Warnings, own.Warnings...)
	maps.Copy(s.Counters, own.Counters)
	if f.relay != nil {
		s.Datapath, s.DatapathReason = own.Datapath, own.Reason
	}
}

// Show returns the whole fabric on a controller, and else one node's links.
func (f *Fabric) Show(now time.Time) (control.FabricShow, error) {
	switch {
	case f.controller != nil:
		return f.controller.Show(now), nil
	case f.node != nil:
		r, _ := f.node.Report()
		return controller.ShowOne(r), nil
	}
	return control.FabricShow{}, ErrOff
}

// Paths returns the ways between two boxes, by the map that this daemon has.
func (f *Fabric) Paths(pair control.FabricPair) (control.FabricPaths, error) {
	switch {
	case f.controller != nil:
		return f.controller.Paths(pair)
	case f.box != nil:
		return topology.NewRouter(f.box.Map()).Describe(pair, label.Format(f.cfg.Box.Format))
	case f.relay != nil:
		return control.FabricPaths{}, errNotController
	}
	return control.FabricPaths{}, ErrOff
}

// Steer carries out a drain or a pin, or undoes one.
func (f *Fabric) Steer(req control.FabricSteerRequest, now time.Time) (control.FabricSteerResult, error) {
	switch {
	case f.controller != nil:
		return f.controller.Steer(req, now)
	case f.node != nil:
		return control.FabricSteerResult{}, errNotController
	}
	return control.FabricSteerResult{}, ErrOff
}

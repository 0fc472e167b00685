package fabric

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/features/fabric/api"
	"github.com/asnfwd/asnfwd/internal/features/fabric/controller"
	"github.com/asnfwd/asnfwd/internal/features/fabric/display"
	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
	"github.com/asnfwd/asnfwd/internal/features/fabric/topology"
)

var (
	errOff           = errors.New("this daemon is no part of a fabric; that takes a relay section, box.format key or stack, or route_server.fabric")
	errNotController = errors.New("this daemon follows its route servers; give the command to them")
)

// answer handles the events that are questions.
func (f *fabric) answer(question component.Event) {
	switch e := question.(type) {
	case *component.Readiness:
		if f.node != nil && f.node.Status().Waiting != "" {
			e.Waiting = append(e.Waiting, f.node.Status().Waiting)
		}
	case *component.Status:
		f.addStatus(e.Status)
	case *component.Scrape:
		if show, err := f.show(control.None{}); err == nil {
			e.OffLoop(func() { addMetrics(e.Metrics, show) })
		}
	case *component.Page:
		maps.Copy(e.Remedies, remedies)
		if show, err := f.show(control.None{}); err == nil {
			e.OffLoop(func() { e.Sections = append(e.Sections, display.Sections(show)...) })
		}
	}
}

func (f *fabric) addStatus(s *control.Status) {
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
	if len(f.inUse) == 0 && slices.ContainsFunc(slices.Collect(maps.Values(f.maps)), func(m topology.Map) bool { return m.Withdrawn }) {
		s.Warnings = append(s.Warnings, "fabric: the controller was turned off and no other is heard, so the last map stays in use; turn route_server.fabric on again")
	}
}

// show returns the whole fabric on a controller, and else one node's links.
func (f *fabric) show(control.None) (api.Show, error) {
	switch {
	case f.controller != nil:
		return f.controller.Show(time.Now()), nil
	case f.node != nil:
		r, _ := f.node.Report()
		return controller.ShowOne(r), nil
	}
	return api.Show{}, errOff
}

// paths returns the ways between two boxes, by the map that this daemon has.
func (f *fabric) paths(pair api.Pair) (api.Paths, error) {
	switch {
	case f.controller != nil:
		return f.controller.Paths(pair)
	case f.box != nil:
		return topology.NewRouter(f.box.Map()).Describe(pair, label.Format(f.host.Config.Box.Format))
	case f.relay != nil:
		return api.Paths{}, errNotController
	}
	return api.Paths{}, errOff
}

// steer carries out a drain or a pin, or undoes one. It runs off the loop.
func (f *fabric) steer(ctx context.Context, req api.SteerRequest) (api.SteerResult, error) {
	c, err := component.OnLoop(f.host, func(control.None) (*controller.Controller, error) {
		switch {
		case f.controller != nil:
			return f.controller, nil
		case f.node != nil:
			return nil, errNotController
		}
		return nil, errOff
	})(ctx, control.None{})
	if err != nil {
		return api.SteerResult{}, err
	}
	// Each visit to the loop ends with an update, so that the new map is on its way when we answer.
	do := func(ctx context.Context, work func()) error {
		return f.host.Do(ctx, func() {
			work()
			f.update(time.Now())
		})
	}
	return c.Steer(ctx, do, req, time.Now())
}

// remedies says on the status page what to do about each drop.
var remedies = map[string]string{
	"drop_label_no_path":     "This is normal between slices. Otherwise a box is cut off, and asnfwd fabric show names the failed links.",
	"drop_label_no_port":     "A few are normal just after this relay's ports have changed. Otherwise find the sender.",
	"drop_label_port_down":   "A few are normal when a link fails, because frames are already on their way.",
	"drop_label_hop_limit":   "A label led round in a loop. No box makes such a label, so find the sender.",
	"drop_label_cut_short":   "A frame ended inside its label. Look for a faulty link or sender.",
	"drop_label_no_key":      "This relay has no key. See that a route server names it with role: relay.",
	"drop_label_too_big":     "A few are normal just after a path or an MTU has changed. Otherwise give both ends of each link the same MTU.",
	"drop_label_from_edge":   "Labelled frames came from outside the fabric. If that interface belongs to the fabric, add it to this node's ports.",
	"drop_label_stray":       "A few are normal just after recabling. Otherwise find the sender.",
	"drop_label_queue_full":  "The portable path cannot keep up. Use XDP.",
	"drop_label_send_failed": "A port would not take a frame. See its state and its load.",
}

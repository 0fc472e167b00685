// Package offload fills a small router's table with the routes that carry the most
// bytes, so that only the rest of its traffic crosses a box.
//
// The collector counts what the router reports, the boxes sample what reaches them,
// and demand remembers both. Once in
// an interval the worker has the optimizer choose routes, off the loop. On the loop,
// a schedule sends them in a safe order, and repairs them whenever the full table
// changes; a view reads that table for both. docs/internals/offload.md has the rules.
package offload

import (
	"errors"
	"fmt"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/features/offload/preview"
)

// Feature is route_server.offload, a neighbor's offload, the command `offload` and
// `plan --offload`.
var Feature = component.Feature{
	Name:         "offload",
	Config:       func() config.Section { return new(settings) },
	Command:      newCommand,
	Plan:         preview.New,
	RouterConfig: configureRouter,
	Topics:       []channel.Topic{topicState, topicTables, topicSamples},
	New:          newOffload,
}

type offload struct {
	host *component.Host
	// Each is nil in a daemon that lacks the role.
	server *server
	agent  *agent
}

func newOffload(h *component.Host) (component.Component, error) {
	o := &offload{host: h}
	if h.Config.Box != nil {
		o.agent = newAgent(h)
	}
	if h.Config.RouteServer != nil {
		o.server = newServer(h, o.agent)
	}
	control.Answer(h.Control, listRoute, component.OnLoop(h, func(control.None) ([]Router, error) {
		if o.server == nil {
			return nil, errors.New("only a route server chooses offload routes; give the command to one")
		}
		return o.server.routers(), nil
	}))
	return o, nil
}

func (o *offload) Handle(event component.Event) error {
	if m, ok := event.(component.Message); ok {
		return o.receive(m)
	}
	if o.agent != nil {
		o.agent.handle(event)
	}
	if o.server != nil {
		return o.server.handle(event)
	}
	return nil
}

func (o *offload) receive(m component.Message) error {
	switch {
	case o.server != nil:
		return o.server.receive(m)
	case o.agent != nil:
		return o.agent.receive(m)
	}
	return nil
}

func (a *agent) handle(event component.Event) {
	switch e := event.(type) {
	case component.Reloaded, component.KernelChanged:
		a.refreshed = time.Time{}
	case component.Tick:
		a.tick(e.Now)
	case component.Settled:
		a.step(e.Now)
	case component.Stop:
		a.setRate(0)
	}
}

func (s *server) handle(event component.Event) error {
	switch e := event.(type) {
	case component.Start:
		return s.listen(s.host.Config)
	case component.Reloading:
		err := s.listen(e.Config)
		if err != nil {
			return errors.Join(err, s.listen(s.host.Config))
		}
	case component.Started, component.Reloaded:
		s.configure()
	case component.Tick:
		s.tick(e.Now)
	case component.Settled:
		s.step(e.Now)
	case component.Stop:
		s.collector.Close()
		if s.worker != nil && !e.Failed {
			s.worker.stop()
		}
	case *component.Status:
		e.Warnings = append(e.Warnings, s.warnings()...)
	case *component.Scrape:
		s.addMetrics(e.Metrics)
	case *component.Page:
		s.addSection(e)
	}
	return nil
}

func (s *server) listen(c *config.Config) error {
	if err := s.collector.Listen(config.SectionOf[settings](c).Listen); err != nil {
		return fmt.Errorf("route_server.offload.listen: %w", err)
	}
	return nil
}

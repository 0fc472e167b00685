// Package sflow exports a box's packet samples and port counters as sFlow version 5.
package sflow

import (
	"context"
	"sync"

	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
)

// Feature is the box.sflow section.
var Feature = component.Feature{
	Name:   "sflow",
	Config: func() config.Section { return new(settings) },
	New: func(h *component.Host) (component.Component, error) {
		return &exporter{host: h, agent: newAgent()}, nil
	},
	StatusField: statusField,
	Summary: func(s control.Status) string {
		own := control.Field[Status](s, statusField)
		if own == nil {
			return ""
		}
		return own.summary()
	},
}

// exporter keeps the agent and its subscription in step with the configuration.
type exporter struct {
	host  *component.Host
	agent *agent
	// rate is 0, and stop nil, while the feature is off.
	rate uint32
	stop func()
}

func (e *exporter) Handle(event component.Event) error {
	switch event := event.(type) {
	case component.Started, component.Reloaded:
		if e.host.Datapath != nil {
			e.apply(*config.SectionOf[settings](e.host.Config))
		}
	case component.Stop:
		e.apply(settings{})
	case *component.Status:
		if e.rate != 0 {
			e.agent.status(e.rate).addTo(event.Status)
		}
	case *component.Scrape:
		if e.rate != 0 {
			e.agent.status(e.rate).addMetrics(event.Metrics)
		}
	}
	return nil
}

func (e *exporter) apply(s settings) {
	if s.Rate != e.rate && e.stop != nil {
		e.stop()
		e.stop = nil
	}
	e.agent.configure(s.Collectors, e.host.Config.RouterID, e.host.Config.ASN)
	e.rate = s.Rate
	if e.rate != 0 && e.stop == nil {
		e.start()
	}
}

func (e *exporter) start() {
	box := e.host.Datapath
	e.agent.tick(box.PresentPorts(), nil)
	unsubscribe := box.Sample(e.rate, e.agent.addFlow)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { e.agent.run(ctx, box.PresentPorts) })
	e.stop = func() {
		unsubscribe()
		cancel()
		running.Wait()
	}
}

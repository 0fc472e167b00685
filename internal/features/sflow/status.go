package sflow

import (
	"fmt"
	"time"

	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/human"
)

const (
	statusField = "sflow"
	// errorLifetime outlasts two rounds of counters, so that an idle box goes on warning.
	errorLifetime = 2*counterInterval + 5*time.Second
)

// Status is the state of the sFlow export, and the field sflow of the daemon's status.
//
//reference:json status: the field sflow (null while the export is off)
type Status struct {
	Rate       uint32      `json:"rate"`       // one packet in this many is sampled
	Samples    uint64      `json:"samples"`    // the packets that have been sampled
	Lost       uint64      `json:"lost"`       // the samples that were lost because the daemon did not keep up
	Collectors []Collector `json:"collectors"` // the configured collectors
}

// Collector is one sFlow collector.
type Collector struct {
	Address   string `json:"address"`    // the collector's address and port
	Datagrams uint64 `json:"datagrams"`  // the datagrams that were sent to it
	Failed    uint64 `json:"failed"`     // the datagrams that could not be sent
	LastError string `json:"last_error"` // why a datagram failed or was refused in the last 45 seconds, if one was
}

func (a *agent) status(rate uint32) *Status {
	a.mu.Lock()
	defer a.mu.Unlock()
	s := &Status{Rate: rate, Samples: a.samples, Lost: a.lost}
	for _, c := range a.collectors {
		shown := Collector{Address: c.address.String(), Datagrams: c.sent, Failed: c.failed}
		if c.lastError != nil && time.Since(c.lastErrorAt) < errorLifetime {
			shown.LastError = c.lastError.Error()
		}
		s.Collectors = append(s.Collectors, shown)
	}
	return s
}

func (s *Status) summary() string {
	return fmt.Sprintf("1 packet in %s to %s; %s, %s lost", human.Number(int(s.Rate)), human.Count(len(s.Collectors), "collector"),
		human.Count(int(s.Samples), "sample"), human.Number(int(s.Lost)))
}

func (s *Status) addTo(all *control.Status) {
	all.SetField(statusField, s)
	for _, c := range s.Collectors {
		if c.LastError != "" {
			all.Warnings = append(all.Warnings, fmt.Sprintf("the sFlow collector %s is missing samples: %s", c.Address, c.LastError))
		}
	}
	if s.Lost > s.Samples/100 {
		all.Warnings = append(all.Warnings, "over 1% of the sFlow samples were lost, so the collectors' totals are too low; raise box.sflow.rate")
	}
}

func (s *Status) addMetrics(m component.Metrics) {
	m.Total("sflow_samples", "Packets that were sampled for sFlow.", s.Samples)
	m.Total("sflow_lost_samples", "sFlow samples that were lost because the daemon did not keep up.", s.Lost)
	for _, c := range s.Collectors {
		m.With("collector", c.Address).Total("sflow_datagrams", "sFlow datagrams that were sent to the collector.", c.Datagrams)
		m.With("collector", c.Address).Total("sflow_failed_datagrams", "sFlow datagrams that could not be sent to the collector.", c.Failed)
	}
}

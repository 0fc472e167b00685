package routeserver

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/routeserver/steering"
	"github.com/asnfwd/asnfwd/internal/routeserver/traffic"
)

const (
	sampleInterval = time.Second
	// afterMove is how long the boxes' reports may still show the load as it
	// was before a move.
	afterMove = 2500 * time.Millisecond
)

// balancing feeds the balancer with the boxes' counters.
type balancing struct {
	steering.Balancer
	average                  traffic.Average
	nextSample, nextDecision time.Time
	// problem is why the exits are not being kept under the threshold.
	problem string
}

func (s *Server) rebalance(f *family, now time.Time) {
	cfg, b := s.cfg.RouteServer.Balance, &f.balance
	if cfg == nil || now.Before(b.nextSample) || !f.bgp.Complete() {
		return
	}
	b.nextSample = now.Add(sampleInterval)
	for _, n := range s.cfg.BGP.Neighbors {
		if n.Box && !s.traffic.Fresh(n.Address, now) {
			b.average, b.nextDecision = traffic.Average{}, time.Time{}
			b.problem = fmt.Sprintf("balancing is paused: the counters of box %s are stale", n.Address)
			return
		}
	}
	if b.nextDecision.IsZero() {
		b.nextDecision = now.Add(cfg.Interval)
	}
	b.average.Add(s.traffic)
	if now.Before(b.nextDecision) {
		return
	}
	operator := slices.DeleteFunc(slices.Clone(s.steering.Rules), func(r steering.Rule) bool { return r.Kind == steering.Balance })
	load, rng := b.average.Take(), f.table.Range()
	load.Keep(rng)
	b.nextDecision = time.Time{}
	for _, d := range b.Decide(now, *cfg, load, steering.Effect(rng, operator, s.steering.Down, s.failed), f.table) {
		b.nextSample = now.Add(afterMove)
		message := "balancing moves an origin"
		if d.Undone {
			message = "balancing moves an origin back"
		}
		s.log.Info(message, "origin", d.Rule.Origin, "via", d.Rule.Exit, "why", d.Why)
	}
	var over []netip.Addr
	for exit, capacity := range cfg.Capacity {
		if load.Exits[exit] > capacity*cfg.Threshold {
			over = append(over, exit)
		}
	}
	b.problem = ""
	if len(over) > 0 {
		slices.SortFunc(over, netip.Addr.Compare)
		b.problem = fmt.Sprintf("exits %v are over the balancing threshold, and no other has room for an origin that may be moved", over)
	}
}

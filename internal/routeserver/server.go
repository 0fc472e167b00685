// Package routeserver decides what the core and the boxes are told: when each
// hears of a locator, which exits are down, and how traffic is steered.
package routeserver

import (
	"encoding/json"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/bgp"
	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/daemon/config"
	"github.com/asnfwd/asnfwd/internal/routeserver/link"
	"github.com/asnfwd/asnfwd/internal/routeserver/steering"
	"github.com/asnfwd/asnfwd/internal/routeserver/traffic"
)

// Server is a route server. Its methods belong to the speaker's goroutine.
type Server struct {
	cfg     *config.Config
	log     *slog.Logger
	speaker *bgp.Speaker
	table   *fib.Table
	ledger  *traffic.Ledger

	locators  *locators
	published bool
	coreError error

	boxes map[netip.Addr]*boxState
	// remembered are exits that boxes knew before we did, and whether they were up.
	remembered        map[netip.Addr]bool
	started, lastTick time.Time

	store *steering.Store
	// rules are the operator's, scheduled ones included.
	rules   []steering.Rule
	balance balancing
	advice  link.Advice
	advised bool
}

// CoreOptions returns what a route server's table is made with.
func CoreOptions(c *config.RouteServer) *fib.CoreOptions {
	return &fib.CoreOptions{ExitsOnly: c.ExitsOnly, MaxRoutes: c.MaxRoutes, Standby: true}
}

// New returns a route server with the drains and pins that state_dir holds.
func New(cfg *config.Config, speaker *bgp.Speaker, table *fib.Table, ledger *traffic.Ledger, log *slog.Logger) *Server {
	s := &Server{
		log: log, speaker: speaker, table: table, ledger: ledger,
		locators: newLocators(speaker, table, cfg.Range), boxes: map[netip.Addr]*boxState{},
		remembered: map[netip.Addr]bool{}, started: time.Now(),
	}
	if s.store, s.rules = steering.Open(cfg.StateDir); s.store.Fault() != nil {
		log.Error(s.store.Fault().Error())
	}
	s.Configure(cfg)
	return s
}

// Configure applies a configuration whose fixed keys are as before.
func (s *Server) Configure(cfg *config.Config) {
	s.cfg, s.locators.limit = cfg, cfg.RouteServer.MaxRoutes
	s.table.SetCore(*CoreOptions(cfg.RouteServer))
	if cfg.RouteServer.Balance == nil {
		s.balance = balancing{}
	}
}

// Locator takes a locator that a neighbor exchanges with us.
func (s *Server) Locator(r fib.LocatorRoute, borders []uint32) {
	if asn, ok := s.cfg.Range.ASN(r.Locator); ok {
		s.table.SetExchanged(asn, borders)
	}
}

// Flush passes on what the table's changes mean for the core. Nothing is worked
// out until the feeds are complete, since nothing would be sent.
func (s *Server) Flush() {
	if !s.speaker.Complete() {
		return
	}
	changes, err := s.table.CoreChanges()
	if err != nil && s.coreError == nil {
		s.log.Error(err.Error())
	}
	s.coreError = err
	if !s.published {
		s.published = true
		s.locators.publish(changes)
	} else {
		s.locators.change(changes, time.Now())
	}
}

// Tick does what is due.
func (s *Server) Tick(now time.Time) {
	s.watchBoxes(now)
	s.expireRules(now)
	s.rebalance(now)
	s.advise(now)
	s.locators.tick(now)
}

// BoxesPaused reports whether boxes are waiting for the core to get a locator.
func (s *Server) BoxesPaused(now time.Time) bool { return now.Before(s.locators.pauseUntil) }

// Advice returns the steering in force.
func (s *Server) Advice() link.Advice { return s.advice }

// advise puts the current steering in force, at the boxes and in our own table.
func (s *Server) advise(now time.Time) {
	next := link.Advice{Exits: s.exits(now), Rules: s.inForce(s.rules, now)}
	for _, b := range s.boxes {
		next.AddBits(b.bits)
	}
	if next.Down = s.down(next.Exits); s.advised && next.Equal(s.advice) {
		return
	}
	if note, err := json.Marshal(next); err == nil {
		s.speaker.SetNote(note)
	}
	s.logExits(next.Down)
	s.advice, s.advised = next, true
	s.table.Steer(steering.Effect(next.Rules, next.Down))
}

// inForce returns those of the operator's rules that have started, and then
// the balancer's moves. Of two pins of one thing, the later holds while it lasts.
func (s *Server) inForce(rules []steering.Rule, now time.Time) []steering.Rule {
	started := slices.DeleteFunc(slices.Clone(rules), func(r steering.Rule) bool { return r.Scheduled(now) })
	latest := map[string]time.Time{}
	for _, r := range started {
		if r.Kind == steering.Pin && r.From.After(latest[r.Subject()]) {
			latest[r.Subject()] = r.From
		}
	}
	started = slices.DeleteFunc(started, func(r steering.Rule) bool { return r.From.Before(latest[r.Subject()]) })
	return append(started, s.balance.Rules()...)
}

// Warnings returns what an operator should put right.
func (s *Server) Warnings() []string {
	var warnings []string
	for _, err := range []error{s.coreError, s.store.Fault()} {
		if err != nil {
			warnings = append(warnings, err.Error())
		}
	}
	if s.balance.problem != "" {
		warnings = append(warnings, s.balance.problem)
	}
	return warnings
}

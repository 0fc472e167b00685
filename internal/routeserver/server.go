// Package routeserver decides what the core and the boxes are told: when each
// hears of a locator, which exits are down, and how traffic is steered.
package routeserver

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/routeserver/link"
	"github.com/asnfwd/asnfwd/internal/routeserver/nexthop"
	"github.com/asnfwd/asnfwd/internal/routeserver/steering"
	"github.com/asnfwd/asnfwd/internal/routeserver/traffic"
)

// Server is a route server. Its methods belong to the daemon's loop.
type Server struct {
	cfg      *config.Config
	log      *slog.Logger
	speaker  *speaker.Speaker
	families []*family
	ledger   *traffic.Ledger

	boxes   map[netip.Addr]*boxState
	answers map[netip.Addr]nexthop.Answer
	// remembered are exits that boxes knew before we did, and whether they were up.
	remembered        map[netip.Addr]bool
	started, lastTick time.Time

	store *steering.Store
	// rules are the operator's, scheduled ones included.
	rules   []steering.Rule
	advice  link.Advice
	advised bool
}

// family is the route server's part in one address family.
type family struct {
	bgp       *speaker.Family
	table     *fib.Table
	locators  *locators
	published bool
	coreError error
	// noSets says why exits: nearest is not in force, if it is wanted.
	noSets  string
	balance balancing
}

// CoreOptions returns what a route server's table is made with.
func CoreOptions(c *config.RouteServer) *fib.CoreOptions {
	return &fib.CoreOptions{ExitsOnly: c.ExitsOnly, MaxRoutes: c.MaxRoutes, Standby: true, Sets: c.Nearest}
}

// New returns a route server with the drains and pins that state_dir holds. It
// takes a table for each of the speaker's families.
func New(cfg *config.Config, bgp *speaker.Speaker, tables []*fib.Table, ledger *traffic.Ledger, log *slog.Logger) *Server {
	s := &Server{
		log: log, speaker: bgp, ledger: ledger, boxes: map[netip.Addr]*boxState{}, answers: map[netip.Addr]nexthop.Answer{},
		remembered: map[netip.Addr]bool{}, started: time.Now(),
	}
	for i, f := range bgp.Families() {
		s.families = append(s.families, &family{bgp: f, table: tables[i], locators: newLocators(f, tables[i], tables[i].Range())})
	}
	if s.store, s.rules = steering.Open(cfg.StateDir); s.store.Fault() != nil {
		log.Error(s.store.Fault().Error())
	}
	s.Configure(cfg)
	return s
}

// familyOf returns nil for an address whose family is off.
func (s *Server) familyOf(a netip.Addr) *family {
	if i := slices.IndexFunc(s.families, func(f *family) bool { return f.table.Range().Serves(a) }); i >= 0 {
		return s.families[i]
	}
	return nil
}

// Configure applies a configuration whose fixed keys are as before.
func (s *Server) Configure(cfg *config.Config) {
	s.cfg = cfg
	for _, f := range s.families {
		f.locators.limit = cfg.RouteServer.MaxRoutes
		if s.setCore(f); cfg.RouteServer.Balance == nil {
			f.balance = balancing{}
		}
	}
}

// setCore allows sets only while everybody would agree on them, since routers
// that pick different members can hand a packet back and forth.
func (s *Server) setCore(f *family) {
	options, why := *CoreOptions(s.cfg.RouteServer), ""
	if n := f.bgp.BlocksSets(); n != nil && options.Sets {
		cause := "core router %s does not receive ADD-PATH"
		if n.Box {
			cause = "box %s does not know sets of exits"
		}
		options.Sets, why = false, fmt.Sprintf(cause+", so %v runs as exits: single, not nearest", n.Address, f.bgp.Table().Family())
	}
	if why != "" && why != f.noSets {
		s.log.Warn(why)
	}
	f.noSets = why
	f.table.SetCore(options)
}

// Locator takes a locator that a neighbor exchanges with us.
func (s *Server) Locator(r fib.LocatorRoute, borders []uint32) {
	table := s.familyOf(r.Locator).table
	if asn, ok := table.Range().ASN(r.Locator); ok {
		table.SetExchanged(asn, borders)
	}
}

// Flush passes on what the tables' changes mean for the core. Nothing is worked
// out until the feeds are complete, since nothing would be sent.
func (s *Server) Flush(now time.Time) {
	for _, f := range s.families {
		if !f.bgp.Complete() {
			continue
		}
		changes, err := f.table.CoreChanges()
		if err != nil && f.coreError == nil {
			s.log.Error(err.Error())
		}
		if f.coreError = err; !f.published {
			f.published = true
			f.locators.publish(changes)
		} else {
			f.locators.change(changes, now)
		}
	}
}

// Tick does what is due.
func (s *Server) Tick(now time.Time) {
	s.watchBoxes(now)
	s.expireRules(now)
	for _, f := range s.families {
		s.setCore(f)
		s.rebalance(f, now)
	}
	s.advise(now)
	s.resolve(now)
	for _, f := range s.families {
		f.locators.tick(now)
	}
}

// BoxesPaused reports whether boxes are waiting for the core to get a locator.
func (s *Server) BoxesPaused(now time.Time) bool {
	return slices.ContainsFunc(s.families, func(f *family) bool { return now.Before(f.locators.pauseUntil) })
}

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
		s.speaker.SetNote(link.Topic, netip.Addr{}, note)
	}
	s.logExits(next.Down)
	s.advice, s.advised = next, true
	for _, f := range s.families {
		f.table.Steer(steering.Effect(f.table.Range(), next.Rules, next.Down))
	}
}

// inForce returns those of the operator's rules that have started, and then
// the balancer's moves. Of two pins of one thing, the later holds while it lasts.
func (s *Server) inForce(rules []steering.Rule, now time.Time) []steering.Rule {
	started := slices.DeleteFunc(slices.Clone(rules), func(r steering.Rule) bool { return r.Scheduled(now) })
	type subject struct {
		name string
		ipv6 bool
	}
	latest := map[subject]time.Time{}
	for _, r := range started {
		if of := (subject{r.Subject(), r.Exit.Is6()}); r.Kind == steering.Pin && r.From.After(latest[of]) {
			latest[of] = r.From
		}
	}
	superseded := func(r steering.Rule) bool { return r.From.Before(latest[subject{r.Subject(), r.Exit.Is6()}]) }
	return s.withMoves(slices.DeleteFunc(started, superseded))
}

func (s *Server) withMoves(rules []steering.Rule) []steering.Rule {
	for _, f := range s.families {
		rules = append(rules, f.balance.Rules()...)
	}
	return rules
}

// Warnings returns what an operator should put right.
func (s *Server) Warnings() []string {
	warnings := []string{s.resolveWarning()}
	if err := s.store.Fault(); err != nil {
		warnings = append(warnings, err.Error())
	}
	for _, f := range s.families {
		if f.coreError != nil {
			warnings = append(warnings, f.coreError.Error())
		}
		warnings = append(warnings, f.noSets, f.balance.problem)
	}
	return slices.Compact(slices.DeleteFunc(warnings, func(w string) bool { return w == "" }))
}

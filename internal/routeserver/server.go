// Package routeserver decides what the core and the boxes are told: when each
// hears of a locator, which exits are down, and how traffic is steered.
package routeserver

import (
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/channel/message"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/health"
	"github.com/asnfwd/asnfwd/internal/routeserver/nexthop"
	"github.com/asnfwd/asnfwd/internal/routeserver/steering"
	"github.com/asnfwd/asnfwd/internal/routeserver/traffic"
	"github.com/asnfwd/asnfwd/internal/schedule"
)

// Server is a route server. Its methods belong to the daemon's loop.
type Server struct {
	cfg      *config.Config
	log      *slog.Logger
	speaker  *speaker.Speaker
	families []*family
	channel  *channel.Channel
	traffic  *traffic.Ledger

	boxes          map[netip.Addr]*boxState
	nextHopReplies map[netip.Addr]nexthop.Reply
	judge          *health.Judge
	// failed is what the judge said of our own observations when the tables were last steered.
	failed  map[netip.Addr]bool
	started time.Time

	// rules are the operator's, scheduled ones included.
	rules *schedule.Book[steering.Rule]
	// neighborsVersion is the sum of the RIBs' NeighborsVersion when they were last followed.
	neighborsVersion uint64
	// steering is the state in force, and published is set once it has been sent.
	steering  message.SteeringState
	published bool
}

// family is the route server's part in one address family.
type family struct {
	bgp       *speaker.Family
	table     *fib.Table
	locators  *locators
	published bool
	coreError error
	// setsBlocked says why exits: nearest is not in force, if it is wanted.
	setsBlocked string
	balance     balancing
}

// CoreOptions returns what a route server's table is made with.
func CoreOptions(c *config.RouteServer) *fib.CoreOptions {
	return &fib.CoreOptions{ExitsOnly: c.ExitsOnly, NoLocators: c.NoLocators, MaxRoutes: c.MaxRoutes, Standby: true, Sets: c.Nearest}
}

// New returns a route server with the drains and pins that state_dir holds. It
// takes a table for each of the speaker's families.
func New(cfg *config.Config, bgp *speaker.Speaker, tables []*fib.Table, ledger *traffic.Ledger, judge *health.Judge, log *slog.Logger) *Server {
	s := &Server{
		log: log, speaker: bgp, channel: bgp.Channel(), traffic: ledger, boxes: map[netip.Addr]*boxState{}, nextHopReplies: map[netip.Addr]nexthop.Reply{},
		judge: judge, started: time.Now(), rules: steering.Open(cfg.StateDir, log),
	}
	for i, f := range bgp.Families() {
		s.families = append(s.families, &family{bgp: f, table: tables[i], locators: newLocators(f, tables[i], tables[i].Range())})
	}
	s.Configure(cfg)
	return s
}

// Close waits until the stored rules are written.
func (s *Server) Close() { s.rules.Wait() }

// Receive takes a box's message in one of the daemon's own topics.
func (s *Server) Receive(m channel.Message, now time.Time) error {
	if m.Topic == channel.TopicSteering {
		return channel.Decode(m, func(r message.Report) { s.Report(m.From, r, now) })
	}
	return channel.Decode(m, func(r nexthop.Reply) { s.NextHops(m.From, r, now) })
}

// familyOf returns nil for an address whose family is off.
func (s *Server) familyOf(a netip.Addr) *family {
	for _, f := range s.families {
		if f.table.Range().Serves(a) {
			return f
		}
	}
	return nil
}

// Configure applies a configuration that needs no restart.
func (s *Server) Configure(cfg *config.Config) {
	s.cfg = cfg
	for _, f := range s.families {
		f.locators.limit = cfg.RouteServer.MaxRoutes
		s.setCore(f)
		if cfg.RouteServer.Balance == nil {
			f.balance = balancing{}
		}
	}
}

// setCore allows sets of exits only while every core router and box supports them.
// Otherwise a packet could loop between routers that pick different members.
func (s *Server) setCore(f *family) {
	options, why := *CoreOptions(s.cfg.RouteServer), ""
	n := f.bgp.BlocksSets()
	if n != nil && options.Sets {
		cause := "core router %s does not receive ADD-PATH"
		if n.Box {
			cause = "box %s does not know sets of exits"
		}
		options.Sets, why = false, fmt.Sprintf(cause+", so %v runs as exits: single, not nearest", n.Address, f.bgp.Table().Family())
	}
	if why != "" && why != f.setsBlocked {
		s.log.Warn(why)
	}
	f.setsBlocked = why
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
	s.followNeighbors(now)
	for _, f := range s.families {
		if !f.bgp.Complete() {
			continue
		}
		changes, err := f.table.CoreChanges()
		if err != nil && f.coreError == nil {
			s.log.Error(err.Error())
		}
		f.coreError = err
		if !f.published {
			f.published = true
			f.locators.publish(changes, now)
		} else {
			f.locators.change(changes, now)
		}
	}
}

// Tick does what is due.
func (s *Server) Tick(now time.Time) {
	s.checkBoxes(now)
	for _, r := range s.rules.Expire(now) {
		s.log.Info("steering has expired", "rule", r.String())
	}
	for _, f := range s.families {
		s.setCore(f)
		s.rebalance(f, now)
	}
	s.publishSteering(now)
	s.resolve(now)
	for _, f := range s.families {
		f.locators.tick(now)
	}
}

// BoxesPaused reports whether boxes are waiting for the core to get a locator.
func (s *Server) BoxesPaused(now time.Time) bool {
	return slices.ContainsFunc(s.families, func(f *family) bool { return now.Before(f.locators.pauseUntil) })
}

// Steering returns the steering in force.
func (s *Server) Steering() message.SteeringState { return s.steering }

// Rejudge steers by the evidence that the judge has now.
func (s *Server) Rejudge(now time.Time) { s.publishSteering(now) }

// publishSteering puts the current steering in force, at the boxes and in our own table.
func (s *Server) publishSteering(now time.Time) {
	verdict := s.verdict(now)
	next := message.SteeringState{Exits: verdict.Exits, Down: verdict.Down, Rules: s.inForce(s.rules.Rules(), now)}
	for _, b := range s.boxes {
		next.AddBits(b.bits)
	}
	changed := !s.published || !next.Equal(s.steering)
	if changed {
		s.channel.Send(channel.TopicSteering, channel.Everyone, channel.Encode(next))
		s.logExits(next.Down)
	} else if maps.Equal(s.failed, s.judge.Failed()) {
		return
	}
	s.steering, s.failed, s.published = next, s.judge.Failed(), true
	for _, f := range s.families {
		f.table.Steer(steering.Effect(f.table.Range(), next.Rules, next.Down, s.failed))
	}
}

// inForce returns those of the operator's rules that have started, and then
// the balancer's moves. If two pins have the same subject, the later one wins.
func (s *Server) inForce(rules []steering.Rule, now time.Time) []steering.Rule {
	started := slices.DeleteFunc(slices.Clone(rules), func(r steering.Rule) bool { return r.Scheduled(now) })
	started = asExitDrains(s.withPresentExits(started))
	type subject struct {
		name string
		ipv6 bool
	}
	latest := map[subject]time.Time{}
	for _, r := range started {
		of := subject{r.Subject(), r.Exit.Is6()}
		if r.Kind == steering.Pin && r.From.After(latest[of]) {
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
	if err := s.rules.Fault(); err != nil {
		warnings = append(warnings, err.Error())
	}
	for _, f := range s.families {
		if f.coreError != nil {
			warnings = append(warnings, f.coreError.Error())
		}
		warnings = append(warnings, f.setsBlocked, f.balance.problem)
	}
	return slices.Compact(slices.DeleteFunc(warnings, func(w string) bool { return w == "" }))
}

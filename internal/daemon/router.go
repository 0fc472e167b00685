package daemon

import (
	"encoding/json"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/box"
	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/carry"
	"github.com/asnfwd/asnfwd/internal/features/fabric"
	"github.com/asnfwd/asnfwd/internal/routeserver"
	"github.com/asnfwd/asnfwd/internal/routeserver/link"
	"github.com/asnfwd/asnfwd/internal/routeserver/nexthop"
	"github.com/asnfwd/asnfwd/internal/routeserver/steering"
	"github.com/asnfwd/asnfwd/internal/routeserver/traffic"
)

// reportedFlows bounds a report to the route servers; smaller flows are of no
// use to the balancer, and still count in their exit's total.
const reportedFlows = 2000

// router joins the parts. It passes routes from the speaker to the one table of
// each family that the route server and the box share, and notes between them and
// their neighbors.
type router struct {
	cfg     *config.Config
	log     *slog.Logger
	speaker *speaker.Speaker
	// ribs and tables have one for each family that is on, IPv4 first.
	ribs   []*rib.Table
	tables []*fib.Table
	ledger *traffic.Ledger
	// Either may be nil.
	server   *routeserver.Server
	box      *box.Box
	datapath *datapath.Datapath
	// These are always there, and mostly off.
	fabric *fabric.Fabric
	carry  *carry.Carry

	validator validator
	asker     nexthop.Asker
	lookout   nexthop.Lookout

	// A box without a route server of its own is steered by its advisers.
	advisers box.Advisers
	advice   link.Advice
	disagree bool

	ready                  bool
	reloads, failedReloads uint64
	reloadError            error
}

func newRouter(cfg *config.Config, log *slog.Logger) (r *router, err error) {
	r = &router{cfg: cfg, log: log, ledger: traffic.NewLedger(time.Now()), advisers: box.Advisers{}}
	role, options := policy.Box, fib.Options{Record: cfg.Box != nil}
	if cfg.RouteServer != nil {
		role, options.Core = policy.RouteServer, routeserver.CoreOptions(cfg.RouteServer)
	}
	for _, rng := range cfg.Ranges() {
		routes := rib.New(rng)
		options.Range, options.Index = rng, routes.Index()
		r.ribs, r.tables = append(r.ribs, routes), append(r.tables, fib.New(options))
	}
	r.speaker, err = speaker.New(speaker.Options{
		ASN: cfg.ASN, RouterID: cfg.RouterID, Role: role, AlsoBox: cfg.Box != nil, Tables: r.ribs,
		Listen: cfg.BGP.Listen, Neighbors: cfg.BGP.Neighbors, Announce: announced(cfg), Log: log,
		StartupWait: cfg.BGP.StartupWait, RestartTime: cfg.BGP.RestartTime, StaleTime: cfg.BGP.StaleTime,
	})
	return r, err
}

func (r *router) attach(d *datapath.Datapath) {
	if r.cfg.RouteServer != nil {
		r.server = routeserver.New(r.cfg, r.speaker, r.tables, r.ledger, r.log)
	}
	if r.datapath = d; d != nil {
		r.box = box.New(r.cfg.Box, r.tables[0], d)
		for _, table := range r.tables[1:] {
			r.box.AddTable(table)
		}
	}
}

// tableOf returns nil for an address whose family is off.
func (r *router) tableOf(a netip.Addr) *fib.Table {
	if i := slices.IndexFunc(r.tables, func(t *fib.Table) bool { return t.Range().Serves(a) }); i >= 0 {
		return r.tables[i]
	}
	return nil
}

func (r *router) configure(cfg *config.Config) error {
	if err := r.speaker.Reconfigure(cfg.BGP.Neighbors, announced(cfg)); err != nil {
		return err
	}
	r.cfg = cfg
	r.configureValidator()
	if r.server != nil {
		r.server.Configure(cfg)
	}
	if r.box != nil {
		r.box.Configure(cfg.Box)
	}
	r.fabric.Configure(cfg)
	r.carry.Configure(cfg)
	return nil
}

// step moves the effects of an event one way: from the RIBs to the tables, from
// those to the locators and the datapath, and then out to the neighbors.
func (r *router) step(due bool) {
	now := time.Now()
	if due = r.speaker.News() || due; due {
		r.speaker.Tick(now)
	}
	r.takeRoutes()
	r.awaitROAs()
	for _, note := range r.speaker.Notes() {
		r.takeNote(note, now)
	}
	r.fabric.Step(now)
	r.resolve(now)
	if due {
		r.tick(now)
	}
	r.flush(now)
	r.speaker.Send()
}

func (r *router) takeRoutes() {
	for i, f := range r.speaker.Families() {
		for c := range f.Changes() {
			switch {
			case c.Route.Prefix.IsValid():
				r.tables[i].Apply(c.Route)
			case r.server != nil:
				r.server.Locator(c.Locator, c.Borders)
			default:
				r.tables[i].SetLocator(c.Locator)
			}
		}
	}
}

func (r *router) takeNote(n speaker.Note, now time.Time) {
	var err error
	switch server := r.server != nil; {
	case n.Topic == fabric.Topic:
		err = r.fabric.Note(n.From, n.Text, now)
	case carry.Takes(n.Topic):
		err = r.carry.Note(n, now)
	case r.box == nil && !server:
		// A relay has no use for what a route server tells boxes.
	case n.Topic == link.Topic && server:
		err = read(n, func(report link.Report) { r.takeReport(n.From, report, now) })
	case n.Topic == link.Topic:
		err = read(n, func(advice link.Advice) {
			r.advisers[n.From] = advice
			r.followAdvice(now)
		})
	case n.Topic == nexthop.Topic && server:
		err = read(n, func(a nexthop.Answer) { r.server.Answer(n.From, a, now) })
	case n.Topic == nexthop.Topic:
		err = read(n, func(q nexthop.Question) { r.lookout.Ask(n.From, q.Hops) })
	}
	if err != nil {
		r.log.Debug("ignoring a note that cannot be read", "neighbor", n.From, "error", err)
	}
}

func read[T any](n speaker.Note, take func(T)) error {
	var value T
	err := json.Unmarshal(n.Text, &value)
	if err == nil {
		take(value)
	}
	return err
}

// tell sends a box's note to its route servers.
func (r *router) tell(topic uint8, value any) {
	if text, err := json.Marshal(value); err == nil {
		r.speaker.SetNote(topic, netip.Addr{}, text)
	}
}

func (r *router) takeReport(from netip.Addr, report link.Report, now time.Time) {
	r.ledger.Enter(from, report, now)
	if r.server != nil {
		r.server.Report(from, report, now)
	}
}

func (r *router) followAdvice(now time.Time) {
	next, disagree := r.advisers.Merge(r.speaker.Link, now)
	next.Down = append(next.Down, r.speaker.Lost()...)
	slices.SortFunc(next.Down, netip.Addr.Compare)
	r.disagree = disagree
	if !next.Equal(r.advice) {
		r.advice = next
		r.box.Remember(next.Exits)
		for _, table := range r.tables {
			table.Steer(r.effect(table))
		}
	}
}

func (r *router) adviceInForce() link.Advice {
	if r.server != nil {
		return r.server.Advice()
	}
	return r.advice
}

// effect returns the steering in force in a table.
func (r *router) effect(table *fib.Table) fib.Steering {
	advice := r.adviceInForce()
	return steering.Effect(table.Range(), advice.Rules, advice.Down)
}

func (r *router) tick(now time.Time) {
	r.carry.Tick(now)
	r.countInvalid()
	if r.server != nil {
		r.server.Tick(now)
	} else if r.box != nil {
		r.followAdvice(now)
	}
	if !r.ready {
		if r.ready = r.waiting() == ""; r.ready {
			r.log.Info("ready", "prefixes", r.prefixes(r.tables[0]))
		}
	}
}

func (r *router) flush(now time.Time) {
	if r.server != nil {
		r.server.Flush(now)
	}
	if r.box == nil {
		return
	}
	r.box.FollowClaims(r.adviceInForce().Bits)
	if r.server == nil || !r.server.BoxesPaused(now) && !r.validator.awaited {
		r.box.Flush(r.speaker.Complete())
	}
	report, fresh := r.box.TakeReport(now)
	if !fresh {
		return
	}
	r.takeReport(netip.Addr{}, report, now)
	if r.server != nil {
		r.flush(now) // The report may have changed the steering.
		return
	}
	report.Flows = report.Flows[:min(len(report.Flows), reportedFlows)]
	r.tell(link.Topic, report)
}

package daemon

import (
	"encoding/json"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/bgp"
	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box"
	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/daemon/config"
	"github.com/asnfwd/asnfwd/internal/routeserver"
	"github.com/asnfwd/asnfwd/internal/routeserver/link"
	"github.com/asnfwd/asnfwd/internal/routeserver/steering"
	"github.com/asnfwd/asnfwd/internal/routeserver/traffic"
)

// reportedFlows bounds a report to the route servers; smaller flows are of no
// use to the balancer, and still count in their exit's total.
const reportedFlows = 2000

// router is the speaker's handler. It passes routes to the one table that the
// route server and the box share, and notes between them and their neighbors.
type router struct {
	cfg     *config.Config
	log     *slog.Logger
	speaker *bgp.Speaker
	table   *fib.Table
	ledger  *traffic.Ledger
	// Either may be nil.
	server *routeserver.Server
	box    *box.Box

	// A box without a route server of its own is steered by its advisers.
	advisers box.Advisers
	advice   link.Advice
	disagree bool

	ready                  bool
	reloads, failedReloads uint64
	reloadError            error
}

func newRouter(cfg *config.Config, log *slog.Logger) *router {
	options := fib.Options{Range: cfg.Range, Record: cfg.Box != nil}
	if cfg.RouteServer != nil {
		options.Core = routeserver.CoreOptions(cfg.RouteServer)
	}
	return &router{cfg: cfg, log: log, table: fib.New(options), ledger: traffic.NewLedger(time.Now()), advisers: box.Advisers{}}
}

func (r *router) attach(speaker *bgp.Speaker, d *datapath.Datapath) {
	r.speaker = speaker
	if r.cfg.RouteServer != nil {
		r.server = routeserver.New(r.cfg, speaker, r.table, r.ledger, r.log)
	}
	if d != nil {
		r.box = box.New(r.cfg.Box, r.table, d)
	}
}

func (r *router) configure(cfg *config.Config) error {
	if err := r.speaker.Reconfigure(neighbors(cfg), announced(cfg)); err != nil {
		return err
	}
	r.cfg = cfg
	if r.server != nil {
		r.server.Configure(cfg)
	}
	if r.box != nil {
		r.box.Configure(cfg.Box)
	}
	return nil
}

func (r *router) Route(route fib.Route) { r.table.Apply(route) }

func (r *router) Locator(route fib.LocatorRoute, borders []uint32) {
	if r.server != nil {
		r.server.Locator(route, borders)
	} else {
		r.table.SetLocator(route)
	}
}

func (r *router) Note(from netip.Addr, note []byte) {
	var err error
	if r.server != nil {
		var report link.Report
		if err = json.Unmarshal(note, &report); err == nil {
			r.takeReport(from, report, time.Now())
		}
	} else {
		var advice link.Advice
		if err = json.Unmarshal(note, &advice); err == nil {
			r.advisers[from] = advice
			r.followAdvice(time.Now())
		}
	}
	if err != nil {
		r.log.Debug("ignoring a note that cannot be read", "neighbor", from, "error", err)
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
		r.table.Steer(steering.Effect(next.Rules, next.Down))
	}
}

func (r *router) adviceInForce() link.Advice {
	if r.server != nil {
		return r.server.Advice()
	}
	return r.advice
}

// effect returns the steering in force.
func (r *router) effect() fib.Steering {
	advice := r.adviceInForce()
	return steering.Effect(advice.Rules, advice.Down)
}

func (r *router) Tick(now time.Time) {
	if r.server != nil {
		r.server.Tick(now)
	} else {
		r.followAdvice(now)
	}
	if !r.ready {
		if r.ready = r.waiting() == ""; r.ready {
			r.log.Info("ready", "prefixes", r.prefixes())
		}
	}
}

func (r *router) Flush() {
	if r.server != nil {
		r.server.Flush()
	}
	if r.box == nil {
		return
	}
	now := time.Now()
	r.box.FollowClaims(r.adviceInForce().Bits)
	if r.server == nil || !r.server.BoxesPaused(now) {
		r.box.Flush(r.speaker.Complete())
	}
	report, fresh := r.box.TakeReport(now)
	if !fresh {
		return
	}
	r.takeReport(netip.Addr{}, report, now)
	if r.server != nil {
		r.Flush() // The report may have changed the steering.
		return
	}
	report.Flows = report.Flows[:min(len(report.Flows), reportedFlows)]
	if note, err := json.Marshal(report); err == nil {
		r.speaker.SetNote(note)
	}
}

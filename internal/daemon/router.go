package daemon

import (
	"errors"
	"log/slog"
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/box"
	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/channel/message"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/health"
	"github.com/asnfwd/asnfwd/internal/routeserver"
	"github.com/asnfwd/asnfwd/internal/routeserver/nexthop"
	"github.com/asnfwd/asnfwd/internal/routeserver/steering"
	"github.com/asnfwd/asnfwd/internal/routeserver/traffic"
)

// controlPlane is what steers the daemon's tables: its own route server, or else
// the route servers at the other end of a box's control channel.
type controlPlane interface {
	Receive(channel.Message, time.Time) error
	Tick(time.Time)
	// Rejudge steers by the evidence that the judge has now.
	Rejudge(time.Time)
	// Report and NextHops take what the daemon's own box has to say.
	Report(from netip.Addr, r message.Report, now time.Time)
	NextHops(from netip.Addr, r nexthop.Reply, now time.Time)
	Steering() message.SteeringState
	Rules() []steering.Rule
	Warnings() []string
}

// router passes routes from the speaker to the one table of each family, which the
// route server and the box share.
type router struct {
	cfg     *config.Config
	speaker *speaker.Speaker
	// ribs and tables have one for each family that is on, IPv4 first.
	ribs     []*rib.Table
	tables   []*fib.Table
	ledger   *traffic.Ledger
	nextHops nexthop.Client
	judge    *health.Judge
	// judged is the revision of the evidence that the tables are steered by.
	judged   int
	gateways *box.Gateways

	// Each of these is nil in a daemon that lacks the role. control is server or remote.
	server   *routeserver.Server
	box      *box.Box
	datapath *datapath.Datapath
	remote   *box.Remote
	control  controlPlane
}

func newRouter(cfg *config.Config, log *slog.Logger) (r *router, err error) {
	r = &router{cfg: cfg, judge: new(health.Judge), ledger: traffic.NewLedger(time.Now())}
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

func announced(cfg *config.Config) []netip.Prefix {
	if cfg.RouteServer == nil {
		return nil
	}
	return cfg.RouteServer.Announce
}

func (r *router) attach(d *datapath.Datapath, log *slog.Logger) {
	if r.cfg.RouteServer != nil {
		r.server = routeserver.New(r.cfg, r.speaker, r.tables, r.ledger, r.judge, log)
		r.control = r.server
	}
	if d != nil {
		r.box, r.datapath = box.New(r.cfg.Box, r.tables, d, r.judge, r.gateways), d
	}
	if r.box != nil && r.server == nil {
		r.remote = box.NewRemote(r.box, r.speaker, r.ledger)
		r.control = r.remote
	}
}

// tableOf returns nil for an address whose family is off.
func (r *router) tableOf(a netip.Addr) *fib.Table {
	for _, table := range r.tables {
		if table.Range().Serves(a) {
			return table
		}
	}
	return nil
}

func (r *router) configure(cfg *config.Config) error {
	if err := r.box.SetPorts(cfg); err != nil {
		return err
	}
	if err := r.speaker.Reconfigure(cfg.BGP.Neighbors, announced(cfg)); err != nil {
		return errors.Join(err, r.box.SetPorts(r.cfg))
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

func (r *router) takeRoutes(taken func(fib.Route)) {
	for i, f := range r.speaker.Families() {
		for c := range f.Changes() {
			switch {
			case c.Route.Prefix.IsValid():
				r.tables[i].Apply(c.Route)
				taken(c.Route)
			case r.server != nil:
				r.server.Locator(c.Locator, c.Borders)
			default:
				r.tables[i].SetLocator(c.Locator)
			}
		}
	}
}

// receive takes a message, if it is in one of the daemon's own topics.
func (r *router) receive(m channel.Message, now time.Time) error {
	if r.control == nil || m.Topic != channel.TopicSteering && m.Topic != channel.TopicNextHops {
		return nil
	}
	return r.control.Receive(m, now)
}

// trackNextHops asks the boxes about the RIBs' next hops, and passes on our own box's reply.
func (r *router) trackNextHops(now time.Time) {
	request, changed := r.nextHops.Next(r.ribs)
	if changed && r.server != nil {
		r.speaker.Channel().Send(channel.TopicNextHops, channel.Everyone, channel.Encode(request))
	}
	if changed && r.box != nil {
		r.box.TrackNextHops(channel.Local, request)
	}
	if r.box == nil || r.box.Writing() != nil {
		return
	}
	if reply, ok := r.box.ResolveNextHops(now); ok {
		r.control.NextHops(channel.Local, reply, now)
	}
}

// effect returns the steering in force in a table.
func (r *router) effect(table *fib.Table) fib.Steering {
	var state message.SteeringState
	if r.control != nil {
		state = r.control.Steering()
	}
	return steering.Effect(table.Range(), state.Rules, state.Down, r.judge.Failed())
}

// flush passes the tables' changes on to the core and to the datapath.
func (r *router) flush(now time.Time) {
	if r.control != nil && r.judged != r.judge.Revision() {
		r.judged = r.judge.Revision()
		r.control.Rejudge(now)
	}
	if r.server != nil {
		r.server.Flush(now)
	}
	if r.box == nil || r.box.Writing() != nil {
		return
	}
	r.box.FollowClaims(r.control.Steering().Bits)
	// Beside a router, the kernel's routes are better than a part of the table.
	partial := !r.speaker.Complete() && r.cfg.HasRouterBeside()
	if r.server == nil || !r.server.BoxesPaused(now) && r.speaker.Awaiting() == "" && !partial {
		r.box.Flush(r.speaker.Complete())
	}
	if r.box.Writing() != nil {
		return
	}
	if report, ok := r.box.TakeReport(now); ok {
		r.control.Report(channel.Local, report, now)
		r.flush(now) // The report may have changed the steering.
	}
}

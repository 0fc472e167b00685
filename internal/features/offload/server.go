package offload

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/offload/collector"
	"github.com/asnfwd/asnfwd/internal/features/offload/view"
	"github.com/asnfwd/asnfwd/internal/wake"
)

// publishInterval is the least time between two announcements to the boxes.
const publishInterval = 500 * time.Millisecond

// server is a route server's part. It belongs to the loop.
type server struct {
	host     *component.Host
	settings *settings
	// agent is that of the daemon's own box, or nil.
	agent     *agent
	collector collector.Collector
	// worker is nil until offload is first configured.
	worker  *worker
	targets map[targetKey]*target
	// wake brings another turn of the loop.
	wake chan struct{}

	boxes map[netip.Addr]boxState
	// links are this machine's subnets, and filtered is what its features may drop.
	links, filtered []netip.Prefix
	steering        uint64
	limitsChanged   bool

	relayed map[netip.Addr]*relayed
	adopted map[int64][]announcedTable
	// published is the sum of the targets' changes at the last announcement.
	published            uint64
	started, publishedAt time.Time
}

func newServer(h *component.Host, a *agent) *server {
	s := &server{
		host: h, settings: new(settings), agent: a, started: time.Now(), targets: map[targetKey]*target{}, wake: make(chan struct{}, 1),
		boxes: map[netip.Addr]boxState{}, relayed: map[netip.Addr]*relayed{}, adopted: map[int64][]announcedTable{},
	}
	if a != nil {
		a.server = s
	}
	h.Watch(s.wake, func() {})
	h.OnRoute(func(r fib.Route) {
		for _, t := range s.targets {
			if t.table.Range().Serves(r.Prefix.Addr()) {
				t.routeChanged(r)
			}
		}
	})
	return s
}

// target returns a router's family, and makes it if need be. The family must be on.
func (s *server) target(key targetKey) *target {
	if s.targets[key] == nil {
		i := slices.IndexFunc(s.host.Speaker.Families(), func(f *speaker.Family) bool { return f.Table().Family() == key.family })
		s.targets[key] = newTarget(key, s.host.Speaker.Families()[i], s.host.Tables[i])
	}
	return s.targets[key]
}

func (s *server) configure() {
	wasOn := len(s.settings.Routers) > 0
	s.settings = config.SectionOf[settings](s.host.Config)
	sources, wanted, ask := map[netip.Addr]netip.Addr{}, map[targetKey]familySettings{}, request{On: len(s.settings.Routers) > 0}
	for _, r := range s.settings.Routers {
		for _, from := range r.sources() {
			sources[from] = r.Address
		}
		for family, f := range r.Families {
			if f.Budget > 0 {
				wanted[s.target(targetKey{r.Address, wire.Family(family)}).targetKey] = f
				ask.Edges = append(ask.Edges, f.Box)
			}
		}
	}
	s.collector.SetSources(sources)
	for key, t := range s.targets {
		t.configure(wanted[key], s.neighbor(key.router).Feed)
	}
	maps.DeleteFunc(s.boxes, func(box netip.Addr, _ boxState) bool { return box != channel.Local && !s.neighbor(box).Box })
	if !ask.On && !wasOn {
		return
	}
	if s.worker == nil {
		s.worker = startWorker(s)
	}
	s.links, s.limitsChanged = links(), true
	s.host.Channel.Send(topicState, channel.Everyone, channel.Encode(ask))
	if s.agent != nil {
		s.agent.ask(channel.Local, ask)
	}
}

// neighbor returns one without roles for an address that is no neighbor's.
func (s *server) neighbor(address netip.Addr) config.Neighbor {
	for _, n := range s.host.Config.BGP.Neighbors {
		if n.Address == address {
			return n
		}
	}
	return config.Neighbor{}
}

func (s *server) receive(m component.Message) error {
	switch {
	case !s.neighbor(m.From).Box:
		return nil
	case m.Topic == topicSamples:
		return channel.Decode(m.Message, s.takeSamples)
	case m.Topic == topicState:
		return channel.Decode(m.Message, func(state boxState) { s.takeState(m.From, state) })
	}
	return channel.Decode(m.Message, func(lost []announcement) { s.relayed[m.From] = &relayed{lost, m.Now} })
}

func (s *server) takeState(box netip.Addr, state boxState) {
	s.boxes[box], s.limitsChanged = state, true
}

// boxesAt returns the boxes that have an edge address. If none does, as when it is
// on a machine of an older release, any of them could be the one.
func (s *server) boxesAt(edge netip.Addr) []netip.Addr {
	all := slices.SortedFunc(maps.Keys(s.boxes), netip.Addr.Compare)
	owners := slices.DeleteFunc(slices.Clone(all), func(box netip.Addr) bool { return !slices.Contains(s.boxes[box].Edges, edge) })
	if len(owners) == 0 {
		return all
	}
	return owners
}

// limits leaves to the box whatever it may treat otherwise than our table says. It
// may follow the drain or pin of another route server, or have lost an exit.
func (s *server) limits(t *target, exits []netip.Prefix, edge netip.Addr) view.Limits {
	ours, _ := t.table.Steering()
	l := view.Limits{Exits: exits, Avoided: append(members(ours.Down), members(ours.Failed)...), Filtered: slices.Clone(s.filtered)}
	l.Native = slices.Concat(exits, s.links, s.host.Config.RouteServer.Announce)
	for _, a := range []netip.Addr{edge, t.router} {
		if a.IsValid() {
			l.Native = append(l.Native, netip.PrefixFrom(a, a.BitLen()))
		}
	}
	for _, address := range s.boxesAt(edge) {
		box := s.boxes[address]
		l.Native, l.Filtered, l.Avoided = append(l.Native, box.Native...), append(l.Filtered, box.Filtered...), append(l.Avoided, box.Down...)
		for _, exit := range box.Drained {
			if !ours.Drained[exit] {
				l.Avoided = append(l.Avoided, exit)
			}
		}
		for _, p := range slices.SortedFunc(maps.Keys(box.PrefixPins), netip.Prefix.Compare) {
			if ours.PrefixPins[p] != box.PrefixPins[p] {
				l.Filtered = append(l.Filtered, p)
			}
		}
		for _, pin := range box.OriginPins {
			if t.table.Range().Serves(pin.Exit) && ours.OriginPins[pin.Origin] != pin.Exit {
				l.FilteredOrigins = append(l.FilteredOrigins, pin.Origin)
			}
		}
	}
	return l
}

func (s *server) step(now time.Time) {
	if len(s.targets) == 0 {
		return
	}
	var serial uint64
	for _, table := range s.host.Tables {
		_, changes := table.Steering()
		serial += changes
	}
	more := false
	for _, t := range s.targets {
		if serial != s.steering || s.limitsChanged {
			t.setLimits(s.limits(t, t.Exits, t.Box), serial != s.steering)
			for _, o := range t.orphans {
				o.setLimits(s.limits(t, o.Exits, o.Box))
			}
		}
		more = t.step(now) || more
	}
	s.steering, s.limitsChanged = serial, false
	s.publish(now)
	if more {
		wake.Signal(s.wake)
	}
}

func (s *server) tick(now time.Time) {
	if len(s.targets)+len(s.relayed) == 0 {
		return
	}
	s.followOrphans(now)
	filtered := s.host.Filtered()
	if !slices.Equal(filtered, s.filtered) {
		s.filtered, s.limitsChanged = filtered, true
	}
	for key, t := range s.targets {
		t.tick(now)
		if t.finished() {
			t.close()
			delete(s.targets, key)
		}
	}
}

// publish gives our routes to the boxes that have another route server to pass
// them to. After a restart it waits until the routers' stale routes are dealt with,
// since the announcement ends the other route server's watch.
func (s *server) publish(now time.Time) {
	if s.worker == nil || now.Sub(s.publishedAt) < publishInterval {
		return
	}
	var changes uint64
	for _, t := range s.targets {
		awaited := t.out == nil && t.kept.count() > 0 && now.Sub(s.started) < s.host.Config.BGP.RestartTime
		if t.Budget > 0 && (awaited || !t.bgp.Complete() || t.out != nil && t.resuming) && s.publishedAt.IsZero() {
			return
		}
		changes += t.changes
	}
	shared := slices.ContainsFunc(slices.Collect(maps.Values(s.boxes)), func(b boxState) bool { return b.Servers > 1 })
	if !shared || changes == s.published {
		return
	}
	s.published, s.publishedAt = changes, now
	a, tables := announcement{Server: s.host.Config.RouterID, Serial: now.UnixNano()}, []announcedTable{}
	for _, t := range s.targets {
		if t.len() > 0 {
			tables = append(tables, announcedTable{t.router, t.routerID, t.Exits, t.Box, t.routes()})
			// A router that has no hold timer may never notice that we are gone.
			a.Lifetime = max(a.Lifetime, cmp.Or(s.neighbor(t.router).HoldTime, s.host.Config.BGP.StaleTime)+s.host.Config.BGP.RestartTime+channel.Timeout)
		}
	}
	a.Tables = channel.Encode(tables)
	s.host.Channel.Send(topicTables, channel.Everyone, channel.Encode(a))
}

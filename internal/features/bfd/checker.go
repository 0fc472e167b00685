package bfd

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/features/bfd/paths"
	"github.com/asnfwd/asnfwd/internal/health"
)

const (
	// forgetAfter is how long a box remembers where an exit is after its last route has gone.
	forgetAfter = 24 * time.Hour
	// retryAfter is how long an exit stays down once it has no locator to be checked by. Under
	// max_routes an exit loses its locator by being down, and so could never come back.
	retryAfter = time.Minute
)

// checker is a box's part in path checks, on the daemon's loop. It tells the
// prober which exits to check, and passes the verdicts on.
type checker struct {
	host   *component.Host
	prober *prober
	report func(report)
	store  func()
	on     bool
	// answersFiltered is what the last report said.
	answersFiltered bool

	// boxes has the far box of each exit. An entry outlasts the listing that it came
	// from: a route server that restarts while a box is dead does not list that box.
	boxes map[netip.Addr]home
	// withdrawn has the exits that no route has now, and noLocator the others that
	// have no exit locator. Each says since when.
	withdrawn, noLocator map[netip.Addr]time.Time
	// listings has the latest of each route server that is connected.
	listings map[netip.Addr]listing
	// lastListed is the last time that there was a listing, or no route server to send one.
	lastListed time.Time

	targets    []paths.Target
	targetsDue time.Time
}

// home is the box that an exit is behind. Of several, the lowest router ID stands for all.
type home struct {
	RouterID netip.Addr `json:"router_id"`
	Shared   bool       `json:"shared,omitempty"`
}

func newChecker(h *component.Host, before stored, report func(report), store func()) *checker {
	c := &checker{
		host: h, report: report, store: store, lastListed: time.Now(),
		boxes: map[netip.Addr]home{}, listings: map[netip.Addr]listing{},
		withdrawn: map[netip.Addr]time.Time{}, noLocator: map[netip.Addr]time.Time{},
	}
	maps.Copy(c.boxes, before.Boxes)
	c.prober = newProber(h.Datapath, before.Paths)
	h.Go(c.prober.run)
	h.Watch(c.prober.changed, c.publish)
	return c
}

func (c *checker) configure(s *settings) {
	c.on = s.Paths
	c.host.Datapath.RetryAnswers()
	c.prober.configure(paths.Options{Interval: s.Interval, Multiplier: s.Multiplier, Fabric: c.host.Datapath.HasTransport()})
	c.findTargets(time.Now())
	c.publish()
}

func (c *checker) takeListing(from netip.Addr, l listing) {
	c.listings[from] = l
	traffic := map[netip.Addr]float64{}
	for _, l := range c.listings {
		maps.Copy(traffic, l.Traffic)
	}
	c.host.Datapath.Exits.SetTraffic(traffic)
	maps.Copy(c.boxes, l.homes())
	for _, l := range c.listings {
		for _, exit := range l.Unchecked {
			c.forget(exit)
		}
	}
	c.findTargets(time.Now())
	c.publish()
}

func (c *checker) forget(exit netip.Addr) {
	delete(c.boxes, exit)
	delete(c.withdrawn, exit)
	delete(c.noLocator, exit)
	c.prober.with(func(m *paths.Monitor) { m.Forget(exit) })
}

func (c *checker) tick(now time.Time) {
	servers := 0
	for _, n := range c.host.Config.BGP.Neighbors {
		if c.host.Channel.Peer(n.Address, now).Connected() {
			servers++
		} else {
			delete(c.listings, n.Address)
		}
	}
	// Route servers of an earlier release cannot say which boxes answer checks.
	if len(c.listings) > 0 || servers == 0 {
		c.lastListed = now
	} else if now.Sub(c.lastListed) > channel.ReconnectTime && len(c.boxes) > 0 {
		for exit := range c.boxes {
			c.forget(exit)
		}
		c.publish()
	}
	if !now.Before(c.targetsDue) {
		c.findTargets(now)
	}
	if c.answersFiltered != c.host.Datapath.AnswersFiltered() {
		c.publish()
	}
}

// findTargets picks the exits that can be checked: those behind another box that
// have an exit locator of their own.
func (c *checker) findTargets(now time.Time) {
	var targets []paths.Target
	retried := false
	for exit, box := range c.boxes {
		table := c.host.TableOf(exit)
		var locator netip.Addr
		if c.isRemote(box) {
			locator = c.host.Datapath.AdoptedLocator(exit)
		}
		if table == nil || !table.Offered(exit) && !locator.IsValid() {
			delete(c.noLocator, exit)
			if since(c.withdrawn, exit, now) > forgetAfter {
				c.forget(exit)
			}
			continue
		}
		delete(c.withdrawn, exit)
		locator = cmp.Or(table.ExitLocator(exit), locator)
		if !locator.IsValid() || !table.Range().IsExit(locator) {
			if since(c.noLocator, exit, now) > retryAfter && c.host.Judge.PathTo(exit) == health.PathDown {
				c.prober.with(func(m *paths.Monitor) { m.Forget(exit) })
				retried = true
			}
			continue
		}
		delete(c.noLocator, exit)
		if c.on && !c.host.Judge.IsOwn(exit) {
			targets = append(targets, paths.Target{Exit: exit, Locator: locator, Box: box.RouterID, Shared: box.Shared})
		}
	}
	// A few exits are looked at on every tick, and thousands once in a few seconds.
	c.targetsDue = now.Add(time.Duration(len(c.boxes)) * time.Millisecond)
	slices.SortFunc(targets, func(a, b paths.Target) int { return a.Exit.Compare(b.Exit) })
	if retried || !slices.Equal(targets, c.targets) {
		c.targets = targets
		c.prober.with(func(m *paths.Monitor) { m.SetTargets(targets) })
		c.publish()
	}
}

// isRemote reports whether an exit is known not to be behind this box, even with no table to tell.
func (c *checker) isRemote(box home) bool {
	return !box.Shared && box.RouterID != c.host.Config.RouterID
}

// since returns how long an exit has been in a map, and adds it if it is not.
func since(times map[netip.Addr]time.Time, exit netip.Addr, now time.Time) time.Duration {
	if times[exit].IsZero() {
		times[exit] = now
	}
	return now.Sub(times[exit])
}

// publish gives the verdicts to the judge and the route servers, and the MTUs to the datapath.
func (c *checker) publish() {
	verdicts, mtus := map[netip.Addr]health.Path{}, map[netip.Addr]int{}
	// Until an exit can be checked again, as after a restart, its last verdict stands.
	c.prober.with(func(m *paths.Monitor) {
		for exit := range c.boxes {
			verdicts[exit] = health.PathUnchecked
			if c.on && m.WasDown(exit) {
				verdicts[exit] = health.PathDown
			}
		}
	})
	for _, p := range c.prober.paths() {
		verdicts[p.Exit] = p.Verdict
		if p.Narrow {
			mtus[p.Exit] = p.MTU
		}
	}
	for exit, box := range c.boxes {
		if c.isRemote(box) {
			c.host.Datapath.FailAdopted(exit, verdicts[exit] == health.PathDown)
		}
	}
	c.logChanges(verdicts)
	c.host.Judge.ObservePaths(verdicts)
	c.host.Datapath.Exits.SetPathMTUs(mtus)
	c.answersFiltered = c.host.Datapath.AnswersFiltered()
	var r report
	if !c.answersFiltered {
		r.RouterID = c.host.Config.RouterID
	}
	if c.on {
		r.Checks = new(c.host.Judge.Checks())
	}
	c.report(r)
	c.store()
}

func (c *checker) logChanges(next map[netip.Addr]health.Path) {
	var failed, recovered []netip.Addr
	for _, t := range c.targets {
		switch before, after := c.host.Judge.PathTo(t.Exit), next[t.Exit]; {
		case after == health.PathDown && before != health.PathDown:
			failed = append(failed, t.Exit)
		case after == health.PathUp && before == health.PathDown:
			recovered = append(recovered, t.Exit)
		}
	}
	if len(failed) > 0 {
		c.host.Log.Warn("path checks fail; this box uses the next best exits", "exits", failed)
	}
	if len(recovered) > 0 {
		c.host.Log.Info("path checks succeed again", "exits", recovered)
	}
}

func (c *checker) memory() (boxes map[netip.Addr]home, memory paths.Memory) {
	c.prober.with(func(m *paths.Monitor) { memory = m.Memory() })
	return maps.Clone(c.boxes), memory
}

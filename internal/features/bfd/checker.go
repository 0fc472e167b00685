package bfd

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/features/bfd/paths"
	"github.com/asnfwd/asnfwd/internal/health"
)

// forgetAfter is how long a box remembers where an exit is after its last route has gone.
const forgetAfter = 24 * time.Hour

// checker is a box's part in path checks, on the daemon's loop. It tells the
// prober which exits to check, and passes the verdicts on.
type checker struct {
	host   *component.Host
	prober *prober
	report func(report)
	store  func()
	on     bool

	// boxes has the far box of each exit. An entry outlasts the listing that it came
	// from: a route server that restarts while a box is dead does not list that box.
	boxes map[netip.Addr]netip.Addr
	// withdrawn has, for the exits of boxes that no route has now, since when that is so.
	withdrawn map[netip.Addr]time.Time
	// listings has the latest of each route server that is connected.
	listings map[netip.Addr]listing
	// lastListed is the last time that there was a listing, or no route server to send one.
	lastListed time.Time

	targets    []paths.Target
	targetsDue time.Time
}

func newChecker(h *component.Host, before stored, report func(report), store func()) *checker {
	c := &checker{
		host: h, report: report, store: store, lastListed: time.Now(),
		boxes: map[netip.Addr]netip.Addr{}, withdrawn: map[netip.Addr]time.Time{}, listings: map[netip.Addr]listing{},
	}
	maps.Copy(c.boxes, before.Boxes)
	c.prober = newProber(h.Datapath, before.Paths)
	h.Go(c.prober.run)
	h.Watch(c.prober.changed, c.publish)
	return c
}

func (c *checker) configure(s *settings) {
	c.on = s.Paths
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
	// Of several boxes that have one exit, the lowest stands for all.
	for _, box := range slices.Backward(slices.SortedFunc(maps.Keys(l.Boxes), netip.Addr.Compare)) {
		for _, exit := range l.Boxes[box] {
			c.boxes[exit] = box
		}
	}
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
}

// findTargets picks the exits that can be checked: those behind another box that
// have an exit locator of their own.
func (c *checker) findTargets(now time.Time) {
	var targets []paths.Target
	for exit, box := range c.boxes {
		table := c.host.TableOf(exit)
		if table == nil || !table.Offered(exit) {
			if c.withdrawn[exit].IsZero() {
				c.withdrawn[exit] = now
			} else if now.Sub(c.withdrawn[exit]) > forgetAfter {
				c.forget(exit)
			}
			continue
		}
		delete(c.withdrawn, exit)
		locator := table.ExitLocator(exit)
		if c.on && !c.host.Judge.IsOwn(exit) && locator.IsValid() && table.Range().IsExit(locator) {
			targets = append(targets, paths.Target{Exit: exit, Locator: locator, Box: box})
		}
	}
	// A few exits are looked at on every tick, and thousands once in a few seconds.
	c.targetsDue = now.Add(time.Duration(len(c.boxes)) * time.Millisecond)
	slices.SortFunc(targets, func(a, b paths.Target) int { return a.Exit.Compare(b.Exit) })
	if !slices.Equal(targets, c.targets) {
		c.targets = targets
		c.prober.with(func(m *paths.Monitor) { m.SetTargets(targets) })
		c.publish()
	}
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
	c.logChanges(verdicts)
	c.host.Judge.ObservePaths(verdicts)
	c.host.Datapath.Exits.SetPathMTUs(mtus)
	r := report{RouterID: c.host.Config.RouterID}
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

func (c *checker) memory() (boxes map[netip.Addr]netip.Addr, memory paths.Memory) {
	c.prober.with(func(m *paths.Monitor) { memory = m.Memory() })
	return maps.Clone(c.boxes), memory
}

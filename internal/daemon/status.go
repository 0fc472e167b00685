package daemon

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	runtimemetrics "runtime/metrics"
	"slices"
	"strings"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/routeserver/steering"
	"github.com/asnfwd/asnfwd/internal/version"
)

// patience is how long a neighbor may take to come up or to send something
// before it is warned of.
const patience = 10 * time.Second

func (d *daemon) Status(ctx context.Context) (control.Status, error) {
	heap := []runtimemetrics.Sample{{Name: "/gc/heap/live:bytes"}}
	runtimemetrics.Read(heap)
	s := control.Status{
		Waiting: "starting", Version: version.String(), Roles: roles(d.initial), LocatorPrefix: d.initial.Range.String(),
		UptimeSeconds: int64(time.Since(d.started).Seconds()), Datapath: "none",
		Neighbors: []control.Neighbor{}, Counters: map[string]uint64{}, Steering: []control.Rule{}, Warnings: []string{},
		Goroutines: runtime.NumGoroutine(), HeapBytes: heap[0].Value.Uint64(),
	}
	if d.initial.IPv6() {
		s.IPv6 = &control.Family{LocatorPrefix: d.initial.Range6.String(), Neighbors: []control.Neighbor{}, Counters: map[string]uint64{}}
	}
	if !d.running.Load() {
		return s, nil
	}
	if d.datapath != nil {
		p := d.datapath.Status()
		s.Datapath, s.DatapathReason, s.Ports, s.Counters = p.Kind, p.Reason, p.Ports, p.Counters
		if s.Warnings = append(s.Warnings, p.Warnings...); s.IPv6 != nil {
			s.IPv6.Counters = p.Counters6
		}
	}
	d.describeFirewall(&s)
	err := d.do(ctx, func(r *router) { r.describe(&s, time.Since(d.started)) })
	return s, err
}

func (r *router) describe(s *control.Status, uptime time.Duration) {
	s.Ready, s.Waiting = r.ready, ""
	if !r.ready {
		s.Waiting = r.waiting()
	}
	s.Reloads, s.FailedReloads, s.SteeringDisagrees = r.reloads, r.failedReloads, r.disagree
	neighbors := r.speaker.Neighbors()
	var v4 control.Family
	r.describeFamily(&v4, wire.IPv4, neighbors)
	s.Prefixes, s.Origins, s.Exits, s.CoreRoutes, s.Ties = v4.Prefixes, v4.Origins, v4.Exits, v4.CoreRoutes, v4.Ties
	if s.Neighbors, s.Stale = v4.Neighbors, v4.Stale; s.IPv6 != nil {
		r.describeFamily(s.IPv6, wire.IPv6, neighbors)
	}
	rules := r.advice.Rules
	if r.server != nil {
		rules, s.Warnings = r.server.Rules(), append(s.Warnings, r.server.Warnings()...)
	}
	for _, table := range r.tables {
		// Those of a family that is off are shown with IPv4's.
		own := slices.DeleteFunc(slices.Clone(rules), func(rule steering.Rule) bool { return cmp.Or(r.tableOf(rule.Exit), r.tables[0]) != table })
		s.Steering = append(s.Steering, steering.Describe(own, r.effect(table), table, time.Now())...)
	}
	r.fabric.Complete(s)
	r.carry.Describe(s)
	for i, n := range neighbors {
		c := r.cfg.BGP.Neighbors[i]
		// A node of the fabric needs its route servers even with no routes to get.
		c.Feed = c.Feed && (r.server != nil || r.cfg.Relay == nil && !r.cfg.Box.InFabric())
		if w := neighborWarning(c, n, uptime); w != "" {
			s.Warnings = append(s.Warnings, w)
		}
		for _, problem := range n.Problems {
			s.Warnings = append(s.Warnings, fmt.Sprintf("neighbor %s: %s", n.Address, problem))
		}
	}
	r.describeRPKI(s, uptime)
	if r.disagree {
		s.Warnings = append(s.Warnings, "the route servers disagree on drains or pins; all are in force here, so give each the same commands")
	}
	if r.reloadError != nil {
		s.Warnings = append(s.Warnings, "the last reload failed, and the old configuration is in force: "+r.reloadError.Error())
	}
}

func (r *router) describeFamily(s *control.Family, f wire.Family, neighbors []speaker.NeighborStatus) {
	table := r.tables[f]
	s.Prefixes, s.Origins, s.Exits = r.prefixes(table), table.Origins(), table.ExitsInUse()
	if s.CoreRoutes = table.Locators(); r.server != nil {
		s.CoreRoutes = table.CoreRoutes()
	}
	ties := table.Ties()
	s.Ties, s.Neighbors = control.Ties{TiedPrefixes: ties.Prefixes, ExitSets: ties.Sets, PrefixesWithoutSet: ties.LeftOut}, []control.Neighbor{}
	for i, n := range neighbors {
		c, routes := r.cfg.BGP.Neighbors[i], n.Routes[f]
		s.Neighbors = append(s.Neighbors, control.Neighbor{
			Address: n.Address, ASN: c.ASN, Roles: named([]string{"feed", "core", "box", "relay"}, c.Feed, c.Core, c.Box, c.Relay),
			State: n.State, UptimeSeconds: int64(n.Uptime.Seconds()), Received: routes.Received, Sent: routes.Sent, Stale: routes.Stale,
			Queued: routes.Queued, Complete: n.Complete, Sessions: n.Sessions, Rejected: routes.Rejected, LastError: n.LastError,
		})
		s.Stale = s.Stale || routes.Stale > 0
	}
}

func neighborWarning(c config.Neighbor, n speaker.NeighborStatus, uptime time.Duration) string {
	up, routes := n.State == "established", n.Total()
	switch {
	case !up && routes.Stale > 0:
		return fmt.Sprintf("neighbor %s is gone, and %d stale routes from it are still in use", n.Address, routes.Stale)
	case !up && (n.Sessions > 0 || uptime > patience):
		return fmt.Sprintf("neighbor %s has no session", n.Address)
	case up && c.Feed && routes.Received == 0 && (n.Complete || n.Uptime > patience):
		return fmt.Sprintf("feed %s sends nothing that we can use; check its export policy (FRR sends nothing over eBGP without one) and its rejected routes", n.Address)
	case up && c.Box && !n.Linked:
		return fmt.Sprintf("box %s is not asnfwd over iBGP, so it gets best paths only: no fast failover, drains or pins", n.Address)
	}
	return ""
}

func (r *router) prefixes(table *fib.Table) int {
	n := table.Len()
	if r.cfg.Box != nil {
		for p := range r.cfg.Box.Static {
			if table.Range().Serves(p.Addr()) {
				n++
			}
		}
	}
	return n
}

// waiting says what keeps the daemon from being ready, if anything. A route
// server is ready once it serves the core; a box as soon as it has one table.
func (r *router) waiting() string {
	if why := r.fabric.Waiting(); why != "" || r.server == nil && r.box == nil {
		return why
	}
	var missing []string
	feeds, complete := 0, 0
	for i, n := range r.speaker.Neighbors() {
		c := r.cfg.BGP.Neighbors[i]
		if c.Feed {
			feeds++
		}
		if c.Feed && n.Complete {
			complete++
		} else if !c.Box && !c.Relay && !n.Complete {
			missing = append(missing, n.Address.String())
		}
	}
	switch served := r.speaker.Complete(); {
	case served && (feeds == 0 || complete > 0), r.server == nil && complete > 0:
		return ""
	case len(missing) == 0 && r.validator.awaited:
		return "waiting for the ROAs of a cache"
	case len(missing) == 0:
		return "starting"
	}
	return "waiting for the routes of " + strings.Join(missing, ", ")
}

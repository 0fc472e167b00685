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
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/routeserver/steering"
	"github.com/asnfwd/asnfwd/internal/version"
)

// warnAfter is how long a neighbor may take to come up or to send something
// before `status` warns of it.
const warnAfter = 10 * time.Second

func (d *daemon) Status(ctx context.Context) (control.Status, error) {
	heap := []runtimemetrics.Sample{{Name: "/gc/heap/live:bytes"}}
	runtimemetrics.Read(heap)
	s := control.Status{
		Waiting: "starting", Version: version.String(), Roles: d.initial.Roles(), LocatorPrefix: d.initial.Range.String(),
		UptimeSeconds: int64(time.Since(d.started).Seconds()), Datapath: "none",
		Neighbors: []control.Neighbor{}, Counters: map[string]uint64{}, Steering: []control.Rule{}, Warnings: []string{},
		Goroutines: runtime.NumGoroutine(), HeapBytes: heap[0].Value.Uint64(),
	}
	if d.initial.IPv6() {
		s.IPv6 = &control.Family{LocatorPrefix: d.initial.Range6.String(), Neighbors: []control.Neighbor{}, Counters: map[string]uint64{}}
	}
	for _, f := range d.features {
		if f.StatusField != "" {
			s.SetField(f.StatusField, nil)
		}
	}
	if !d.running.Load() {
		return s, nil
	}
	if d.datapath != nil {
		p := d.datapath.Status()
		s.Datapath, s.DatapathReason, s.Ports, s.Counters = p.Kind, p.Reason, p.Ports, p.Counters
		s.Warnings = append(s.Warnings, p.Warnings...)
		if s.IPv6 != nil {
			s.IPv6.Counters = p.Counters6
		}
	}
	if err := d.do(ctx, func() { d.describe(&s) }); err != nil {
		return s, err
	}
	err := d.host.Ask(ctx, &component.Status{Status: &s})
	return s, err
}

func (d *daemon) describe(s *control.Status) {
	s.Ready, s.Waiting = d.ready, ""
	if !d.ready {
		s.Waiting = d.waiting()
	}
	s.Reloads, s.FailedReloads = d.reloads, d.failedReloads
	d.router.describe(s, time.Since(d.started))
	if d.reloadError != nil {
		s.Warnings = append(s.Warnings, "the last reload failed, and the old configuration is in force: "+d.reloadError.Error())
	}
}

func (r *router) describe(s *control.Status, uptime time.Duration) {
	neighbors := r.speaker.Neighbors()
	var v4 control.Family
	r.describeFamily(&v4, wire.IPv4, neighbors)
	s.Prefixes, s.Origins, s.Exits, s.CoreRoutes, s.Ties = v4.Prefixes, v4.Origins, v4.Exits, v4.CoreRoutes, v4.Ties
	s.Neighbors, s.Stale = v4.Neighbors, v4.Stale
	if s.IPv6 != nil {
		r.describeFamily(s.IPv6, wire.IPv6, neighbors)
	}
	s.NoLocators = !r.cfg.UsesLocators()
	if r.control != nil {
		r.describeSteering(s)
	}
	if r.box != nil {
		s.Warnings = append(s.Warnings, r.box.Warnings()...)
	}
	for i, n := range neighbors {
		c := r.cfg.BGP.Neighbors[i]
		c.Feed = c.Feed && !r.cfg.FeedsMayBeEmpty
		warning := neighborWarning(c, n, uptime)
		if warning != "" {
			s.Warnings = append(s.Warnings, warning)
		}
		for _, problem := range n.Problems {
			s.Warnings = append(s.Warnings, fmt.Sprintf("neighbor %s: %s", n.Address, problem))
		}
	}
}

func (r *router) describeSteering(s *control.Status) {
	s.SteeringDisagrees = r.remote != nil && r.remote.Disagree()
	s.Warnings = append(s.Warnings, r.control.Warnings()...)
	if r.gateways != nil && r.gateways.Fault() != nil {
		s.Warnings = append(s.Warnings, r.gateways.Fault().Error())
	}
	for _, table := range r.tables {
		// The rules of a family that is off are shown with IPv4's.
		own := slices.DeleteFunc(slices.Clone(r.control.Rules()), func(rule steering.Rule) bool { return cmp.Or(r.tableOf(rule.Exit), r.tables[0]) != table })
		s.Steering = append(s.Steering, steering.Describe(own, r.effect(table), table, time.Now())...)
	}
}

func neighborRoles(n config.Neighbor) []string {
	has := map[string]bool{"feed": n.Feed, "core": n.Core, "box": n.Box, "relay": n.Relay}
	return slices.DeleteFunc([]string{"feed", "core", "box", "relay"}, func(role string) bool { return !has[role] })
}

func (r *router) describeFamily(s *control.Family, f wire.Family, neighbors []speaker.NeighborStatus) {
	table := r.tables[f]
	s.Prefixes, s.Origins, s.Exits = r.prefixes(table), table.Origins(), table.ExitsInUse()
	s.CoreRoutes = table.Locators()
	if r.server != nil {
		s.CoreRoutes = table.CoreRoutes()
	}
	ties := table.Ties()
	s.Ties, s.Neighbors = control.Ties{TiedPrefixes: ties.Prefixes, ExitSets: ties.Sets, PrefixesWithoutSet: ties.LeftOut}, []control.Neighbor{}
	for i, n := range neighbors {
		c, routes := r.cfg.BGP.Neighbors[i], n.Routes[f]
		s.Neighbors = append(s.Neighbors, control.Neighbor{
			Address: n.Address, ASN: c.ASN, Roles: neighborRoles(c),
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
	case !up && (n.Sessions > 0 || uptime > warnAfter):
		return fmt.Sprintf("neighbor %s has no session", n.Address)
	case up && c.Feed && routes.Received == 0 && (n.Complete || n.Uptime > warnAfter):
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

// waiting says which routes the daemon lacks to be ready, if any. A route
// server is ready once it serves the core; a box as soon as it has one table.
func (r *router) waiting() string {
	if r.control == nil {
		return ""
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
	switch {
	case r.speaker.Complete() && (feeds == 0 || complete > 0), r.server == nil && complete > 0:
		return ""
	case len(missing) == 0 && r.speaker.Awaiting() != "":
		return "waiting for " + r.speaker.Awaiting()
	case len(missing) == 0:
		return "starting"
	}
	return "waiting for the routes of " + strings.Join(missing, ", ")
}

package daemon

import (
	"context"
	"fmt"
	"runtime"
	runtimemetrics "runtime/metrics"
	"strings"
	"time"

	"github.com/asnfwd/asnfwd/bgp"
	"github.com/asnfwd/asnfwd/internal/daemon/config"
	"github.com/asnfwd/asnfwd/internal/daemon/control"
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
	if !d.running.Load() {
		return s, nil
	}
	if d.datapath != nil {
		p := d.datapath.Status()
		s.Datapath, s.DatapathReason, s.Counters = p.Kind, p.Reason, p.Counters
		s.Warnings = append(s.Warnings, p.Warnings...)
	}
	err := d.speaker.Do(ctx, func() { d.router.describe(&s, time.Since(d.started)) })
	return s, err
}

func (r *router) describe(s *control.Status, uptime time.Duration) {
	s.Ready, s.Waiting = r.ready, ""
	if !r.ready {
		s.Waiting = r.waiting()
	}
	s.Prefixes, s.Origins, s.Exits = r.prefixes(), r.table.Origins(), r.table.ExitsInUse()
	s.Reloads, s.FailedReloads, s.SteeringDisagrees = r.reloads, r.failedReloads, r.disagree
	rules := r.advice.Rules
	if s.CoreRoutes = r.table.Locators(); r.server != nil {
		s.CoreRoutes, rules = r.table.CoreRoutes(), r.server.Rules()
		s.Warnings = append(s.Warnings, r.server.Warnings()...)
	}
	s.Steering = steering.Describe(rules, r.effect(), r.table, time.Now())
	for i, n := range r.speaker.Neighbors() {
		c := r.cfg.BGP.Neighbors[i]
		s.Neighbors = append(s.Neighbors, control.Neighbor{
			Address: n.Address, ASN: c.ASN, Roles: named([]string{"feed", "core", "box"}, c.Feed, c.Core, c.Box),
			State: n.State, UptimeSeconds: int64(n.Uptime.Seconds()), Received: n.Received, Sent: n.Sent, Stale: n.Stale,
			Queued: n.Queued, Complete: n.Complete, Sessions: n.Sessions, Rejected: n.Rejected, LastError: n.LastError,
		})
		s.Stale = s.Stale || n.Stale > 0
		if w := neighborWarning(c, n, uptime); w != "" {
			s.Warnings = append(s.Warnings, w)
		}
	}
	if r.disagree {
		s.Warnings = append(s.Warnings, "the route servers disagree on drains or pins; all are in force here, so give each the same commands")
	}
	if r.reloadError != nil {
		s.Warnings = append(s.Warnings, "the last reload failed, and the old configuration is in force: "+r.reloadError.Error())
	}
}

func neighborWarning(c config.Neighbor, n bgp.NeighborStatus, uptime time.Duration) string {
	up := n.State == "established"
	switch {
	case !up && n.Stale > 0:
		return fmt.Sprintf("neighbor %s is gone, and %d stale routes from it are still in use", n.Address, n.Stale)
	case !up && (n.Sessions > 0 || uptime > patience):
		return fmt.Sprintf("neighbor %s has no session", n.Address)
	case up && c.Feed && n.Received == 0 && (n.Complete || n.Uptime > patience):
		return fmt.Sprintf("feed %s sends nothing that we can use; check its export policy (FRR sends nothing over eBGP without one) and its rejected routes", n.Address)
	case up && c.Box && !n.Linked:
		return fmt.Sprintf("box %s is not asnfwd over iBGP, so it gets best paths only: no fast failover, drains or pins", n.Address)
	}
	return ""
}

func (r *router) prefixes() int {
	if r.cfg.Box == nil {
		return r.table.Len()
	}
	return r.table.Len() + len(r.cfg.Box.Static)
}

// waiting says what keeps the daemon from being ready, if anything. A route
// server is ready once it serves the core; a box as soon as it has one table.
func (r *router) waiting() string {
	var missing []string
	feeds, complete := 0, 0
	for i, n := range r.speaker.Neighbors() {
		c := r.cfg.BGP.Neighbors[i]
		if c.Feed {
			feeds++
		}
		if c.Feed && n.Complete {
			complete++
		} else if !c.Box && !n.Complete {
			missing = append(missing, n.Address.String())
		}
	}
	switch served := r.speaker.Complete(); {
	case served && (feeds == 0 || complete > 0), r.server == nil && complete > 0:
		return ""
	case len(missing) == 0:
		return "starting"
	}
	return "waiting for the routes of " + strings.Join(missing, ", ")
}

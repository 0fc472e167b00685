// Package rpki is origin validation (RFC 6811) on a route server. It follows the
// caches, and has the RIBs rank out the routes that their ROAs make invalid.
package rpki

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/roa"
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/features/rpki/rtrclient"
)

// Feature is the rpki section.
var Feature = component.Feature{
	Name:   "rpki",
	Config: func() config.Section { return new(settings) },
	New: func(h *component.Host) (component.Component, error) {
		return &validator{host: h, client: rtrclient.NewClient(h.Log), started: time.Now()}, nil
	},
	StatusField: statusField,
	Summary: func(s control.Status) string {
		own := StatusIn(s)
		if own == nil {
			return ""
		}
		return own.Summary()
	},
}

// scanSize is how many prefixes one tick looks at for the count of invalid routes.
const scanSize = 4096

type validator struct {
	host     *component.Host
	settings settings
	client   *rtrclient.Client
	started  time.Time
	// roas are those that routes are validated by. enforced are those that the RIBs
	// rank out by: the same, or nil.
	roas, enforced *roa.Table
	// settled is set once there are ROAs, or no cache is left to wait for.
	settled bool
	// holding is set while the daemon's start waits for the ROAs.
	holding bool
	// scans has one for each RIB.
	scans []scan
}

// scan counts a RIB's invalid routes a part at a time, and starts again at the end.
type scan struct {
	next             uint32
	counted, invalid int
}

func (v *validator) on() bool { return len(v.settings.Caches) > 0 }

func (v *validator) Handle(event component.Event) error {
	switch e := event.(type) {
	case component.Started:
		v.configure()
		// A starting route server would otherwise hand out the invalid routes for a moment.
		v.holding = v.on() && !v.settings.Accept
		if v.holding {
			v.host.Speaker.Await("the ROAs of a cache")
		}
		v.host.Watch(v.client.Changed(), v.takeROAs)
	case component.Reloaded:
		v.configure()
	case component.Tick:
		v.releaseStart()
		v.countInvalid()
	case component.Stop:
		v.client.Close()
	case *component.Status:
		v.addStatus(e.Status)
	case *component.Scrape:
		v.addMetrics(e.Metrics)
	case *component.Page:
		v.addSection(e)
	case *component.Explain:
		v.explain(e)
	case *component.ListRoutes:
		validate := v.validator()
		e.Annotate = append(e.Annotate, func(r speaker.Route, line *control.Route) { line.RPKI = validate(r) })
	}
	return nil
}

func (v *validator) configure() {
	v.settings = *config.SectionOf[settings](v.host.Config)
	v.client.SetCaches(v.settings.Caches)
	v.takeROAs()
}

func (v *validator) takeROAs() {
	now := v.client.Snapshot()
	v.roas, v.settled = now.Table, now.Settled
	enforced := v.roas
	if !v.on() || v.settings.Accept {
		enforced = nil
	}
	if enforced == v.enforced {
		return
	}
	v.enforced = enforced
	var rejects func(netip.Prefix, uint32) bool
	if enforced != nil {
		rejects = enforced.Rejects
	}
	for _, routes := range v.host.RIBs {
		routes.SetFilter(rejects)
	}
}

// releaseStart lets the start go on once the first ROAs have been applied to every route.
func (v *validator) releaseStart() {
	if v.holding && v.settled && !slices.ContainsFunc(v.host.RIBs, (*rib.Table).Busy) {
		v.holding = false
		v.host.Speaker.Await("")
	}
}

func (v *validator) countInvalid() {
	if v.roas == nil {
		v.scans = nil
		return
	}
	if v.scans == nil {
		v.scans = make([]scan, len(v.host.RIBs))
	}
	for i, routes := range v.host.RIBs {
		c := &v.scans[i]
		for end := min(c.next+scanSize, routes.Index().Last()+1); c.next < end; c.next++ {
			for path := range routes.Paths(c.next) {
				if routes.Rejects(v.roas.Rejects, c.next, path) {
					c.counted++
				}
			}
		}
		if c.next > routes.Index().Last() {
			*c = scan{invalid: c.counted}
		}
	}
}

// validator returns a function that gives a route's state by the current ROAs, or
// nil if validation is off or does not apply. Any goroutine may call that function.
func (v *validator) validator() func(speaker.Route) *string {
	on, roas, cfg := v.on(), v.roas, v.host.Config
	return func(route speaker.Route) *string {
		if !on || !route.Foreign || cfg.Range.IsLocator(route.Prefix) || cfg.Range6.IsLocator(route.Prefix) {
			return nil
		}
		return new(roas.Validate(route.Prefix, route.OriginAS).String())
	}
}

// explain also names an invalid route that would otherwise have been used: one that
// is as long as the prefix in use, or longer.
func (v *validator) explain(e *component.Explain) {
	if e.Route != nil {
		e.RPKI = v.validator()(*e.Route)
	}
	if v.enforced == nil {
		return
	}
	routes, shortest := v.host.Speaker.Family(e.Address).Table(), 0
	if e.Prefix != nil {
		shortest = e.Prefix.Bits()
	}
	for bits := e.Address.BitLen(); bits >= shortest; bits-- {
		prefix := netip.PrefixFrom(e.Address, bits).Masked()
		at := routes.Index().Find(prefix)
		for path := range routes.Paths(at) {
			if routes.Rejects(v.enforced.Rejects, at, path) {
				e.Reason += fmt.Sprintf("; the route to %s from AS %d by %s is invalid by the ROAs, and is not used", prefix, path.OriginAS(), path.NextHop())
				return
			}
		}
	}
}

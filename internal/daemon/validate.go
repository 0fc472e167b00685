package daemon

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/rpki"
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/human"
)

// censusSize is how many prefixes a tick looks at for the count of invalid routes.
const censusSize = 4096

// validator is the router's part in origin validation.
type validator struct {
	client *rpki.Client
	// roas are those that routes are judged by, and barring those that the RIBs
	// rank out by: the same, or nil.
	roas, barring *rpki.Table
	// settled is set once there are ROAs, or no cache is left to wait for.
	// awaited is set until those have been applied, or the start is over.
	settled, awaited bool
	census           []census
}

// census counts a RIB's invalid routes, round and round.
type census struct {
	next             uint32
	counted, invalid int
}

func (r *router) startValidator() (stop func()) {
	r.validator = validator{client: rpki.NewClient(r.log), awaited: r.cfg.RPKI != nil && !r.cfg.RPKI.Accept}
	r.speaker.Await(r.validator.awaited)
	r.configureValidator()
	return r.validator.client.Close
}

// configureValidator follows the rpki section, at the start and after a reload.
func (r *router) configureValidator() {
	var caches []string
	if r.cfg.RPKI != nil {
		caches = r.cfg.RPKI.Caches
	}
	r.validator.client.SetCaches(caches)
	r.takeROAs()
}

func (r *router) takeROAs() {
	v, now := &r.validator, r.validator.client.Snapshot()
	v.roas, v.settled = now.Table, now.Settled
	barring := v.roas
	if r.cfg.RPKI == nil || r.cfg.RPKI.Accept {
		barring = nil
	}
	if barring == v.barring {
		return
	}
	var bar func(netip.Prefix, uint32) bool
	if v.barring = barring; barring != nil {
		bar = barring.Rejects
	}
	for _, routes := range r.ribs {
		routes.SetBar(bar)
	}
}

// awaitROAs keeps a starting route server's table to itself until the first ROAs
// have been applied, or it would hand out the invalid routes for a moment.
func (r *router) awaitROAs() {
	if v := &r.validator; v.awaited && (v.settled && !slices.ContainsFunc(r.ribs, (*rib.Table).Busy) || r.speaker.Complete()) {
		v.awaited = false
		r.speaker.Await(false)
	}
}

func (r *router) countInvalid() {
	v := &r.validator
	if v.roas == nil {
		v.census = nil
		return
	}
	if v.census == nil {
		v.census = make([]census, len(r.ribs))
	}
	for i, routes := range r.ribs {
		c := &v.census[i]
		for end := min(c.next+censusSize, routes.Index().Last()+1); c.next < end; c.next++ {
			for path := range routes.Paths(c.next) {
				if routes.Bars(v.roas.Rejects, c.next, path) {
					c.counted++
				}
			}
		}
		if c.next > routes.Index().Last() {
			*c = census{invalid: c.counted}
		}
	}
}

// describeRPKI adds the caches to a status.
func (r *router) describeRPKI(s *control.Status, uptime time.Duration) {
	if r.cfg.RPKI == nil {
		return
	}
	now := r.validator.client.Snapshot()
	s.RPKI = &control.RPKI{Invalid: "reject", ROAs: now.Table.Len()}
	if r.cfg.RPKI.Accept {
		s.RPKI.Invalid = "accept"
	}
	for _, c := range r.validator.census {
		s.RPKI.InvalidRoutes += c.invalid
	}
	for _, c := range now.Caches {
		s.RPKI.Caches = append(s.RPKI.Caches, control.Cache(c))
		if c.LastError != "" {
			s.Warnings = append(s.Warnings, fmt.Sprintf("RPKI cache %s is down: %s", c.Address, c.LastError))
		}
	}
	if now.Table != nil {
		s.RPKI.Expires = &now.Expires
	}
	switch up := slices.ContainsFunc(now.Caches, func(c rpki.CacheState) bool { return c.Up }); {
	case now.Table.Len() == 0 && (now.Settled || uptime > patience):
		s.Warnings = append(s.Warnings, "there are no ROAs, so every route counts as not found and none is rejected")
	case now.Table != nil && !up:
		s.Warnings = append(s.Warnings, "no RPKI cache answers; the last ROAs stay in force until "+human.Clock(now.Expires))
	}
}

// judge returns what gives a route its rpki field. Any goroutine may call that.
func (r *router) judge() func(speaker.Route) *string {
	on, roas, rng, rng6 := r.cfg.RPKI != nil, r.validator.roas, r.cfg.Range, r.cfg.Range6
	return func(route speaker.Route) *string {
		if !on || !route.Foreign || rng.IsLocator(route.Prefix) || rng6.IsLocator(route.Prefix) {
			return nil
		}
		return new(roas.Validate(route.Prefix, route.OriginAS).String())
	}
}

// rankedOut names an invalid route to an address that is as long as the prefix in
// use, or longer.
func (r *router) rankedOut(address netip.Addr, inUse netip.Prefix) string {
	if r.validator.barring == nil {
		return ""
	}
	routes := r.speaker.Family(address).Table()
	for bits := address.BitLen(); bits >= max(inUse.Bits(), 0); bits-- {
		prefix := netip.PrefixFrom(address, bits).Masked()
		at := routes.Index().Find(prefix)
		for path := range routes.Paths(at) {
			if routes.Bars(r.validator.barring.Rejects, at, path) {
				return fmt.Sprintf("; the route to %s from AS %d by %s is invalid by the ROAs, and is not used", prefix, path.OriginAS(), path.NextHop())
			}
		}
	}
	return ""
}

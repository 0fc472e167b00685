package speaker

import (
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/channel"
)

const (
	// For a neighbor that sends no End-of-RIB, quietTime without an UPDATE counts as
	// one. A feed has firstUpdateWait to send its first UPDATE.
	quietTime       = 3 * time.Second
	firstUpdateWait = 10 * time.Second
	// coreWait is how long a core router that has not connected is waited for.
	// Its routes matter to the others, but it may simply be switched off.
	coreWait = 5 * time.Second
)

// deferral is our side of graceful restart (RFC 4724 §4.1). It defers a family's
// advertisements to the core and the boxes until our table is complete.
type deferral struct {
	active          bool
	since, deadline time.Time
	// coreComplete is set once the core's routes have arrived. othersComplete is set
	// once all routes have, except those of neighbors that wait for our End-of-RIB.
	coreComplete, othersComplete bool
	// complete is set when the first deferral ends, and stays set.
	complete bool
}

// reception tells a silent neighbor from a time when we could not receive.
type reception struct {
	// keepingUpSince is since when we have kept up with what the sessions read.
	keepingUpSince time.Time
	// isolatedAt is when we last heard from no neighbor. A session may survive that with
	// its UPDATEs delayed by TCP's back-off, so a feed counts only once it has been
	// heard again.
	isolatedAt time.Time
}

func newDeferral(s *Speaker) deferral {
	now, announcer := time.Now(), s.self.Role == policy.Announcer
	return deferral{active: !announcer, complete: announcer, since: now, deadline: now.Add(s.opts.StartupWait)}
}

// Complete reports whether the feeds have sent their tables since the start, or
// the wait for them has ended.
func (f *Family) Complete() bool { return f.deferral.complete }

// Await keeps the tables from counting as complete, for at most StartupWait, while
// the owner lacks something else that they depend on. An empty text ends the wait.
func (s *Speaker) Await(what string) { s.awaiting = what }

// Awaiting returns what the tables still wait for, as it was given to Await.
func (s *Speaker) Awaiting() string { return s.awaiting }

func (f *Family) deferred(c *conn) bool {
	return f.deferral.active && f.s.self.Role == policy.RouteServer && (c.Core || c.Box)
}

// maySendEndOfRIB reports whether a session may be sent End-of-RIB. What we send a
// feed is complete once the core's routes have arrived. If we waited for the other
// feeds too, two route servers could wait for each other. A router that has also
// restarted defers its routes until it has our End-of-RIB, so it gets that first.
func (f *Family) maySendEndOfRIB(c *conn, now time.Time) bool {
	h := &f.deferral
	return f.s.self.Role != policy.RouteServer || !h.active || !f.deferred(c) && h.coreComplete || h.othersComplete && f.waitsForUs(c, now)
}

// waitsForUs reports whether a restarted neighbor is deferring its routes until our
// End-of-RIB. The Restart State bit alone is not enough: FRR sets it for minutes after
// it has started, and an early End-of-RIB would make it drop the locators that it
// kept.
func (f *Family) waitsForUs(c *conn, now time.Time) bool {
	ch := c.channels[f.id]
	return ch != nil && c.Open.Restarting && !ch.complete && ch.source.Paths == 0 && now.Sub(ch.lastUpdate) > quietTime && len(f.s.ordered) == 0
}

func (f *Family) completed(c *conn) {
	ch := c.channels[f.id]
	if ch.complete {
		return
	}
	ch.complete = true
	f.dropStale(c.peer)
	for _, p := range f.s.peers {
		// A complete table from a live route server replaces the stale routes of a dead
		// one.
		stale := p.stale[f.id].sources
		if ch.source.Ranked && len(stale) > 0 && stale[0].Ranked {
			f.dropStale(p)
		}
	}
}

// complete reports whether a session has sent its whole initial table of a family.
func (c *conn) complete(f wire.Family) bool { return c.channels[f] == nil || c.channels[f].complete }

// serves reports whether a session is with a route server that has sent us its whole
// table of a family.
func (c *conn) serves(f wire.Family) bool {
	return c.channels[f] != nil && c.channels[f].complete && c.channels[f].source.Ranked
}

func (f *Family) checkComplete(now time.Time, isolated bool) {
	s, h := f.s, &f.deferral
	for _, c := range s.up {
		if !c.complete(f.id) && !c.Open.Graceful && f.seemsComplete(c, now) {
			f.completed(c)
		}
	}
	switch {
	case isolated && !h.active:
		// After being isolated our table may be outdated, so we defer as after a restart.
		*h = deferral{active: true, complete: h.complete}
	case !isolated && h.deadline.IsZero():
		h.since, h.deadline = now, now.Add(s.opts.StartupWait)
	}
	if !h.active || h.deadline.IsZero() {
		return
	}
	feeds, some, server := true, false, false
	h.coreComplete, h.othersComplete = true, true
	for _, p := range s.peers {
		if p.Offered(f.id.Only()) == 0 {
			continue
		}
		c := p.conn
		done := c != nil && c.complete(f.id)
		asFeed := done && c.session.Heard().After(s.reception.isolatedAt) || !p.Feed || p.overMaxPrefixes
		asCore := done || !p.Core || c == nil && now.Sub(h.since) > coreWait
		feeds, h.coreComplete = feeds && asFeed, h.coreComplete && asCore
		h.othersComplete = h.othersComplete && (asFeed && asCore || c != nil && f.waitsForUs(c, now))
		some, server = some || p.Feed && done, server || done && c.serves(f.id)
	}
	expired := !now.Before(h.deadline)
	if s.self.Role == policy.Box && !some {
		// Until a feed has sent a table, a box keeps the one that it inherited.
		expired = expired && now.Sub(h.since) > s.opts.StaleTime
	}
	whole := (feeds && h.coreComplete || server) && s.awaiting == ""
	if !whole && !expired {
		return
	}
	if s.awaiting != "" {
		s.log.Warn("going on without "+s.awaiting+"; the wait (bgp.startup_wait) is over", "family", f.id)
	} else if !whole {
		s.log.Warn("going on without every feed's table; the wait (bgp.startup_wait) is over", "family", f.id)
	}
	h.active, h.complete, s.news = false, true, true
}

func (f *Family) seemsComplete(c *conn, now time.Time) bool {
	quiet, last := quietTime, c.channels[f.id].lastUpdate
	if c.Feed && last.Equal(c.since) {
		quiet = firstUpdateWait
	}
	// A busy feed may never fall quiet.
	return now.Sub(last) > quiet && len(f.s.ordered) == 0 || now.Sub(c.since) > max(f.s.opts.StartupWait, quiet)
}

func (s *Speaker) silent(c *conn, now time.Time) bool {
	return s.channel.Peer(c.Address, now).State == channel.Silent
}

// isolated reports whether a route server hears from none of its neighbors.
func (s *Speaker) isolated(now time.Time) (cut bool) {
	if s.self.Role != policy.RouteServer || len(s.peers) == 0 {
		return false
	}
	// Only control channels have heartbeats frequent enough for silence to mean
	// anything. Their silence may also mean that those boxes have died, so it does not
	// count while another box, without a control channel or in this daemon, depends on
	// the core's routes.
	others := s.opts.AlsoBox || slices.ContainsFunc(s.up, func(c *conn) bool { return c.Box && !c.Linked() })
	cut = len(s.up) == 0 || !others && now.Sub(s.reception.keepingUpSince) >= channel.Timeout &&
		slices.ContainsFunc(s.up, func(c *conn) bool { return s.silent(c, now) }) &&
		!slices.ContainsFunc(s.up, func(c *conn) bool { return now.Sub(c.session.Heard()) < channel.Timeout/2 })
	if cut {
		s.reception.isolatedAt = now
	}
	return cut
}

// dropSilentServers makes a box end its session with a silent route server if it hears
// another. Otherwise the lost server's routes would compete with the survivor's for a
// whole hold time.
func (s *Speaker) dropSilentServers(now time.Time) {
	h := &s.reception
	if s.channel.Stalled() || len(s.ordered) == cap(s.ordered) {
		h.keepingUpSince = now // We were not listening.
	}
	if now.Sub(h.keepingUpSince) < channel.Timeout {
		return
	}
	for _, c := range s.up {
		replaces := func(o *conn) bool {
			return now.Sub(o.session.Heard()) < channel.Timeout/3 &&
				!slices.ContainsFunc(s.families, func(f *Family) bool { return c.channels[f.id] != nil && !o.serves(f.id) })
		}
		if s.self.Role == policy.Box && s.silent(c, now) && slices.ContainsFunc(s.up, replaces) {
			s.end(c, wire.ErrSilentServer)
		}
	}
}

package speaker

import (
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/channel"
)

const (
	// quietTime without an UPDATE counts as End-of-RIB from a neighbor that
	// does not know that marker; a feed has firstUpdateWait to begin.
	quietTime       = 3 * time.Second
	firstUpdateWait = 10 * time.Second
	// coreWait is how long a core router that has not connected is waited for.
	// Its routes matter to the others, but it may simply be switched off.
	coreWait = 5 * time.Second
)

// hold is our own side of graceful restart (RFC 4724 §4.1): it keeps a family's
// routes from the core and the boxes until they are whole.
type hold struct {
	holding         bool
	since, deadline time.Time
	// coreComplete is set once the core's routes are in, and othersComplete once
	// all are but those of neighbors that wait for us.
	coreComplete, othersComplete bool
	// complete stays set once the first hold has ended.
	complete bool
}

// hearing tells a neighbor's silence from our own deafness.
type hearing struct {
	// attentive is since when we have kept up with what sessions read.
	attentive time.Time
	// cutAt is when we were last cut off. A session may outlive that with its
	// UPDATEs waiting in TCP's back-off, so a feed must have been heard since.
	cutAt time.Time
}

func newHold(s *Speaker) hold {
	now, announcer := time.Now(), s.self.Role == policy.Announcer
	return hold{holding: !announcer, complete: announcer, since: now, deadline: now.Add(s.opts.StartupWait)}
}

// Complete reports whether the feeds have sent their tables since the start, or
// the wait for them has ended.
func (f *Family) Complete() bool { return f.hold.complete }

// Await keeps the tables from counting as complete, for at most StartupWait, while
// the owner lacks something else that they depend on. An empty text ends the wait.
func (s *Speaker) Await(what string) { s.awaiting = what }

// Awaiting returns what the tables still wait for, as it was given to Await.
func (s *Speaker) Awaiting() string { return s.awaiting }

func (f *Family) heldBack(c *conn) bool {
	return f.hold.holding && f.s.self.Role == policy.RouteServer && (c.Core || c.Box)
}

// mayFinish reports whether a session may be sent End-of-RIB. A feed's table is
// whole once the core's routes are in; to wait for the other feeds too would
// let two route servers wait for each other. A router that has restarted too
// holds its routes until it has our End-of-RIB, so it gets that first.
func (f *Family) mayFinish(c *conn, now time.Time) bool {
	h := &f.hold
	return f.s.self.Role != policy.RouteServer || !h.holding || !f.heldBack(c) && h.coreComplete || h.othersComplete && f.waitsForUs(c, now)
}

// waitsForUs does not go by the Restart State bit alone, because FRR sets that
// for minutes after it has started, and would drop the locators that it kept.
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
		// One whole table from a live route server is better than a dead one's.
		if stale := p.stale[f.id].sources; ch.source.Ranked && len(stale) > 0 && stale[0].Ranked {
			f.dropStale(p)
		}
	}
}

// complete reports whether a session has sent all that it is going to of a family.
func (c *conn) complete(f wire.Family) bool { return c.channels[f] == nil || c.channels[f].complete }

// serves reports whether a session is with a route server that has sent us a whole family.
func (c *conn) serves(f wire.Family) bool {
	return c.channels[f] != nil && c.channels[f].complete && c.channels[f].source.Ranked
}

func (f *Family) checkComplete(now time.Time, cutOff bool) {
	s, h := f.s, &f.hold
	for _, c := range s.up {
		if !c.complete(f.id) && !c.Open.Graceful && f.seemsComplete(c, now) {
			f.completed(c)
		}
	}
	switch {
	case cutOff && !h.holding:
		// We are no better informed than after a restart.
		*h = hold{holding: true, complete: h.complete}
	case !cutOff && h.deadline.IsZero():
		h.since, h.deadline = now, now.Add(s.opts.StartupWait)
	}
	if !h.holding || h.deadline.IsZero() {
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
		asFeed := done && c.session.Heard().After(s.hearing.cutAt) || !p.Feed || p.barred
		asCore := done || !p.Core || c == nil && now.Sub(h.since) > coreWait
		feeds, h.coreComplete = feeds && asFeed, h.coreComplete && asCore
		h.othersComplete = h.othersComplete && (asFeed && asCore || c != nil && f.waitsForUs(c, now))
		some, server = some || p.Feed && done, server || done && c.serves(f.id)
	}
	expired := !now.Before(h.deadline)
	if s.self.Role == policy.Box && !some {
		// With nothing to replace it by, a box keeps the table that it found.
		expired = expired && now.Sub(h.since) > s.opts.StaleTime
	}
	if whole := (feeds && h.coreComplete || server) && s.awaiting == ""; !whole && !expired {
		return
	} else if s.awaiting != "" {
		s.log.Warn("going on without "+s.awaiting+"; the wait (bgp.startup_wait) is over", "family", f.id)
	} else if !whole {
		s.log.Warn("going on without every feed's table; the wait (bgp.startup_wait) is over", "family", f.id)
	}
	h.holding, h.complete, s.news = false, true, true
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

// cutOff reports whether a route server hears from none of its neighbors.
func (s *Speaker) cutOff(now time.Time) (cut bool) {
	if s.self.Role != policy.RouteServer || len(s.peers) == 0 {
		return false
	}
	// Only control channels speak often enough for their silence to mean anything. It may
	// also mean that their boxes have died, so the core is not kept waiting
	// while some other box depends on it.
	others := s.opts.AlsoBox || slices.ContainsFunc(s.up, func(c *conn) bool { return c.Box && !c.Linked() })
	cut = len(s.up) == 0 || !others && now.Sub(s.hearing.attentive) >= channel.Timeout &&
		slices.ContainsFunc(s.up, func(c *conn) bool { return s.silent(c, now) }) &&
		!slices.ContainsFunc(s.up, func(c *conn) bool { return now.Sub(c.session.Heard()) < channel.Timeout/2 })
	if cut {
		s.hearing.cutAt = now
	}
	return cut
}

// dropSilentServers has a box leave a route server that it no longer hears, if
// it hears another. Otherwise the lost one's routes would compete with the
// survivor's for a whole hold time.
func (s *Speaker) dropSilentServers(now time.Time) {
	h := &s.hearing
	if s.channel.Stalled() || len(s.ordered) == cap(s.ordered) {
		h.attentive = now // We were not listening.
	}
	if now.Sub(h.attentive) < channel.Timeout {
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

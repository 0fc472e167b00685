package bgp

import (
	"net/netip"
	"slices"
	"time"
)

const (
	// quietTime without an UPDATE counts as End-of-RIB from a neighbour that
	// does not know that marker; a feed has firstUpdateWait to begin.
	quietTime       = 3 * time.Second
	firstUpdateWait = 10 * time.Second
	// linkSilence is a dozen missed heartbeats.
	linkSilence = 3 * time.Second
	// coreWait is how long a core router that has not connected is waited for.
	// Its routes matter to the others, but it may simply be switched off.
	coreWait = 5 * time.Second
	// resumeTime is how long a neighbour that is back has to repeat its routes.
	resumeTime = 6 * time.Minute
	// lostTime outlasts the withdrawal of a lost exit's routes from every box.
	lostTime  = 10 * time.Minute
	sweepSize = 4096
)

// restart is the state of graceful restart (RFC 4724), in both directions.
type restart struct {
	// holding keeps routes from the core and the boxes until ours are whole.
	holding         bool
	since, deadline time.Time
	coreComplete    bool
	// complete stays set once the first hold has ended.
	complete bool
	// attentive is since when we have kept up with what sessions read.
	lastTick, attentive time.Time
	// cutAt is when we were last cut off. A session may outlive that with its
	// UPDATEs waiting in TCP's back-off, so a feed must have been heard since.
	cutAt time.Time

	// dead sources still have paths, which sweep removes a few at a time.
	dead   []*source
	cursor int
	// lost are the exits that only dead sources offered, and since when.
	lost map[ip4]time.Time
}

func newRestart(wait time.Duration) restart {
	now := time.Now()
	return restart{holding: true, since: now, deadline: now.Add(wait), lost: map[ip4]time.Time{}}
}

// Complete reports whether the feeds have sent their tables since the start,
// or the wait for them has ended.
func (s *Speaker) Complete() bool { return s.restart.complete }

func (s *Speaker) heldBack(c *session) bool {
	return s.restart.holding && s.routing.RouteServer && (c.peer.Core || c.peer.Box)
}

// mayFinish reports whether a session may be sent End-of-RIB. A feed's table is
// whole once the core's routes are in; to wait for the other feeds too would
// let two route servers wait for each other.
func (s *Speaker) mayFinish(c *session) bool {
	return !s.routing.RouteServer || !s.restart.holding || !s.heldBack(c) && s.restart.coreComplete
}

func (s *Speaker) completed(c *session) {
	if c.complete {
		return
	}
	c.complete = true
	s.dropStale(c.peer)
	for _, p := range s.peers {
		// One whole table from a live route server is better than a dead one's.
		if c.source.ranked && len(p.stale) > 0 && p.stale[0].ranked {
			s.dropStale(p)
		}
	}
	s.checkComplete(time.Now())
}

func (s *Speaker) checkComplete(now time.Time) {
	r := &s.restart
	for _, c := range s.sessions {
		if !c.complete && !c.graceful && s.seemsComplete(c, now) {
			s.completed(c)
		}
	}
	cutOff := s.cutOff(now)
	if cutOff {
		r.cutAt = now
	}
	switch {
	case cutOff && !r.holding:
		// We are no better informed than after a restart.
		r.holding, r.coreComplete, r.deadline = true, false, time.Time{}
	case !cutOff && r.deadline.IsZero():
		r.since, r.deadline = now, now.Add(s.routing.StartupWait)
	}
	if !r.holding || r.deadline.IsZero() {
		return
	}
	feeds, core, some, server := true, true, false, false
	for _, p := range s.peers {
		c := p.session
		done := c != nil && c.complete
		some = some || p.Feed && done
		server = server || done && c.source.ranked
		feeds = feeds && (done && c.lastHeard().After(r.cutAt) || !p.Feed || p.barred)
		core = core && (done || !p.Core || c == nil && now.Sub(r.since) > coreWait)
	}
	r.coreComplete = core
	expired := !now.Before(r.deadline)
	if s.isBox() && !some {
		// With nothing to replace it by, a box keeps the table that it found.
		expired = expired && now.Sub(r.since) > s.routing.StaleTime
	}
	if whole := feeds && core || server; !whole && !expired {
		return
	} else if !whole {
		s.log.Warn("going on without every feed's table; the wait (bgp.startup_wait) is over")
	}
	r.holding, r.complete = false, true
	// The handler must have its locators and its note in place before any leave.
	s.routing.Handler.Tick(now)
	s.routing.Handler.Flush()
	for _, c := range s.sessions {
		s.sendNote(c)
	}
}

func (s *Speaker) seemsComplete(c *session, now time.Time) bool {
	quiet := quietTime
	if c.peer.Feed && c.lastUpdate.Equal(c.since) {
		quiet = firstUpdateWait
	}
	// A busy feed may never fall quiet.
	return now.Sub(c.lastUpdate) > quiet && len(s.inbox) == 0 || now.Sub(c.since) > max(s.routing.StartupWait, quiet)
}

func (c *session) silent(now time.Time) bool {
	return c.linked && now.Sub(c.lastHeard()) > linkSilence
}

// cutOff reports whether a route server hears from none of its neighbours.
func (s *Speaker) cutOff(now time.Time) bool {
	if !s.routing.RouteServer || len(s.peers) == 0 {
		return false
	}
	if len(s.sessions) == 0 {
		return true
	}
	// Only links speak often enough for their silence to mean anything. It may
	// also mean that their boxes have died, so the core is not kept waiting
	// while some other box depends on it.
	others := s.routing.Box || slices.ContainsFunc(s.sessions, func(c *session) bool { return c.peer.Box && !c.linked })
	return !others && now.Sub(s.restart.attentive) >= linkSilence &&
		slices.ContainsFunc(s.sessions, func(c *session) bool { return c.silent(now) }) &&
		!slices.ContainsFunc(s.sessions, func(c *session) bool { return now.Sub(c.lastHeard()) < linkSilence/2 })
}

// dropSilentServers has a box leave a route server that it no longer hears, if
// it hears another. Otherwise the lost one's routes would compete with the
// survivor's for a whole hold time.
func (s *Speaker) dropSilentServers(now time.Time) {
	r := &s.restart
	if now.Sub(r.lastTick) > linkSilence/3 || len(s.inbox) == cap(s.inbox) {
		r.attentive = now // We were not listening.
	}
	r.lastTick = now
	if now.Sub(r.attentive) < linkSilence || !slices.ContainsFunc(s.sessions, func(c *session) bool {
		return c.source.ranked && c.complete && now.Sub(c.lastHeard()) < linkSilence/3
	}) {
		return
	}
	for _, c := range slices.Clone(s.sessions) {
		if c.source.ranked && c.silent(now) {
			s.end(c, errSilentServer)
		}
	}
}

// resume is called for a session that has just come up.
func (s *Speaker) resume(c *session, now time.Time) {
	if p := c.peer; !c.forwarding {
		s.dropStale(p)
	} else if until := now.Add(resumeTime); until.After(p.staleUntil) {
		p.staleUntil = until
	}
}

// retire keeps or drops the routes of a session that has ended.
func (s *Speaker) retire(c *session, why error, now time.Time) {
	p := c.peer
	if !c.source.ranked {
		s.dropStale(p) // Routes are kept through one restart, not two (RFC 4724 §4.2).
	}
	p.stale = append(slices.DeleteFunc(p.stale, func(from *source) bool { return from.paths == 0 }), c.source)
	if keep := s.keepFor(c, why); keep > 0 {
		p.staleUntil = now.Add(keep)
	} else {
		s.dropStale(p)
	}
}

func (s *Speaker) keepFor(c *session, why error) time.Duration {
	if c.source.ranked {
		if slices.ContainsFunc(s.sessions, func(o *session) bool { return o.source.ranked && o.complete }) {
			return 0
		}
		return s.routing.StaleTime
	}
	// A feed that says why it goes, or falls silent, may take its exits with
	// it; only one that hangs up is taken to be restarting.
	if isHangup(why) || c.notify && !isHard(why) && (!c.peer.Feed || isOurReset(why)) {
		return c.keepFor
	}
	return 0
}

func (s *Speaker) expireStale(p *peer, now time.Time) {
	if len(p.stale) > 0 && now.After(p.staleUntil) {
		s.log.Warn("dropping the stale routes of a neighbor that has not come back", "neighbor", p.Address)
		s.dropStale(p)
	}
}

func (s *Speaker) dropStale(p *peer) {
	r, dropped := &s.restart, p.stale
	p.stale = nil
	for _, from := range dropped {
		if from.dead = true; from.paths == 0 {
			continue
		}
		r.dead = append(r.dead, from)
		for exit := range from.exits {
			if !s.offered(exit) {
				r.lost[exit] = time.Now()
			}
		}
	}
}

func (s *Speaker) offered(exit ip4) bool {
	for _, p := range s.peers {
		if p.session != nil && p.session.source.exits[exit] > 0 ||
			slices.ContainsFunc(p.stale, func(from *source) bool { return from.exits[exit] > 0 }) {
			return true
		}
	}
	return false
}

// Lost returns the exits that went with a session. They are known at once,
// long before their routes have been withdrawn one by one.
func (s *Speaker) Lost() []netip.Addr {
	var exits []netip.Addr
	for exit, since := range s.restart.lost {
		if time.Since(since) > lostTime {
			delete(s.restart.lost, exit)
		} else {
			exits = append(exits, exit.addr())
		}
	}
	return exits
}

// sweep removes some of the paths of dead sources.
func (s *Speaker) sweep() {
	r := &s.restart
	for range sweepSize {
		r.cursor = (r.cursor + 1) % len(s.rib.entries)
		s.remove(uint32(r.cursor), func(a *attrs) bool { return a.from.dead })
	}
	r.dead = slices.DeleteFunc(r.dead, func(from *source) bool { return from.paths == 0 })
}

package speaker

import (
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"time"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/outbox"
	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/session"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// Family is the speaker's state for one address family. Families share only the
// sessions: each starts, restarts and fails on its own.
type Family struct {
	s        *Speaker
	id       wire.Family
	table    *rib.Table
	deferral deferral
	// These are our own announcements, by audience.
	own         [rib.ToBoxes + 1]rib.Source
	boxesResume time.Time
}

// familyChannel is the state of one family within one session.
type familyChannel struct {
	source     *rib.Source
	out        *outbox.Queue
	lastUpdate time.Time
	// complete is set once the neighbor's initial table has arrived, or is no longer
	// expected. disabled is set once its routes are ignored; see disable.
	complete, disabled bool
	// direct is nil until somebody asks for it.
	direct *Direct
}

func newFamily(s *Speaker, t *rib.Table) *Family {
	f := &Family{s: s, id: t.Family(), table: t, deferral: newDeferral(s)}
	for to := range f.own {
		f.own[to].Audience = rib.Audience(to)
	}
	return f
}

// Table returns the family's RIB.
func (f *Family) Table() *rib.Table { return f.table }

func (f *Family) sessionUp(c *conn, now time.Time) {
	if c.Open.Families.Has(f.id) {
		from := &rib.Source{Addr: c.Address, RouterID: c.Open.RouterID, External: c.External(), Ranked: c.Ranked(f.id)}
		from.Judged = from.Ranked && c.Marked()
		if c.ExchangeLocators {
			from.Border = c.ASN
		}
		c.channels[f.id] = &familyChannel{source: from, out: outbox.New(&c.Peer, f.table), lastUpdate: now}
	}
	f.resume(c, now)
}

func (f *Family) sessionDown(c *conn, why error, now time.Time) {
	ch := c.channels[f.id]
	if ch != nil {
		f.retire(c, why, now)
		ch.out.Close()
	}
}

// applyUpdates applies a batch of UPDATEs from a session.
func (s *Speaker) applyUpdates(c *conn, u *session.Updates) {
	now := time.Now()
	for _, f := range s.families {
		ch := c.channels[f.id]
		if ch == nil || ch.disabled {
			continue
		}
		count := u.Malformed[f.id]
		if count > 0 {
			f.reject(c, policy.RejectMalformed, count, "cause", u.Cause)
		}
		ch.lastUpdate = now
		if s.self.Role != policy.Announcer && !c.Box && !c.Relay {
			f.apply(c, u.Changes)
		}
		switch {
		case c.peer.conn != c:
			return
		case u.Broken.Has(f.id):
			f.disable(c, u.Fault)
		case u.EndOfRIB.Has(f.id):
			f.completed(c)
			f.checkComplete(now, s.isolated(now))
		}
		if c.peer.conn != c {
			return
		}
	}
}

func (f *Family) apply(c *conn, changes []wire.Change) {
	from, rng := c.channels[f.id].source, f.table.Range()
	var (
		last  *wire.Attrs
		in    policy.Imported
		class rib.Class
		id    rib.AttrsID
	)
	defer func() { f.table.Drop(id) }()
	for _, change := range changes {
		if !rng.Serves(change.Prefix.Addr()) {
			continue
		}
		var attrs rib.AttrsID
		if change.Attrs != nil {
			if change.Attrs != last {
				f.table.Drop(id)
				last, in, id = change.Attrs, c.Import(rng, change.Attrs), 0
			}
			admitted, reason := c.Admit(rng, change.Prefix, &in)
			kept := reason == "" || admitted&rib.OnlyDiscard != 0
			if reason != "" && (!kept || !in.HasCommunity(wire.Blackhole) && f.table.HopState(in.NextHop).Verdict != rib.Discarding) {
				f.reject(c, reason, 1, "prefix", change.Prefix)
			}
			if kept && (id == 0 || admitted != class) {
				f.table.Drop(id)
				id, class = f.table.Intern(from, &in.Attrs, admitted), admitted
			}
			if kept {
				attrs = id
			}
		}
		f.table.Apply(from, change.Prefix, change.ID, attrs)
		if f.overLimit(c) {
			return
		}
	}
}

// reject counts refused routes, and logs the first of a session for each reason.
func (f *Family) reject(c *conn, reason string, count uint64, key string, value any) {
	c.peer.rejected[f.id][reason] += count
	// Most routers send our own routes back, so a loop is not worth a warning.
	if !c.warned[reason] && reason != policy.RejectLoop {
		c.warned[reason] = true
		f.s.log.Warn("refusing routes; `asnfwd status` counts them", "neighbor", c.Address, "reason", reason, key, value)
	}
}

// overLimit disables the family if the neighbor has sent more than max_prefixes, and
// reports whether it did.
func (f *Family) overLimit(c *conn) bool {
	ch := c.channels[f.id]
	if c.MaxPrefixes == 0 || ch.source.Paths <= c.MaxPrefixes || ch.disabled {
		return false
	}
	f.disable(c, wire.Cease(gobgp.BGP_ERROR_SUB_MAXIMUM_NUMBER_OF_PREFIXES_REACHED, fmt.Sprintf(
		"it sent more than max_prefixes (%d); raise the limit, or run `asnfwd neighbor reset %s`", c.MaxPrefixes, c.Address)))
	c.peer.overMaxPrefixes = c.peer.conn != c
	return true
}

// disable drops a session's routes of this family and ignores further ones. The
// session is reset only when its last family is disabled (RFC 4760 §7).
func (f *Family) disable(c *conn, why error) {
	ch := c.channels[f.id]
	ch.disabled = true
	if c.disabled() == c.Open.Families {
		f.s.end(c, why)
		return
	}
	f.table.Kill(ch.source, time.Now())
	f.completed(c)
	f.s.news = true
	f.s.warn(c, f.id.String(), fmt.Sprintf("its %v routes are ignored until its session is reset: %v", f.id, why))
}

func (c *conn) disabled() (families wire.Families) {
	for f, ch := range c.channels {
		if ch != nil && ch.disabled {
			families |= wire.Family(f).Only()
		}
	}
	return families
}

// warn logs a session's first problem of a kind, and keeps it for the status.
func (s *Speaker) warn(c *conn, kind, problem string) {
	if c.problems[kind] == "" {
		c.problems[kind] = problem
		s.log.Warn(problem, "neighbor", c.Address)
	}
}

// requestRefresh has a neighbor send its routes again, after a change of import
// policy.
func (f *Family) requestRefresh(c *conn) {
	if c.Open.Refresh {
		c.session.AskAgain(f.id)
	} else {
		f.s.end(c, wire.Cease(gobgp.BGP_ERROR_SUB_OTHER_CONFIGURATION_CHANGE, "our policy changed, and it has no route refresh"))
	}
}

// Change is the new state of a prefix. Exactly one of Route and Locator is set.
type Change struct {
	// Route's Offers are valid until the next change is yielded.
	Route fib.Route
	// Locator is a locator learned from a feed. Borders are the ASes of the neighbors
	// that exchange locators and announce it.
	Locator fib.LocatorRoute
	Borders []uint32
}

// Changes yields the prefixes that have changed since the last call, and queues
// them for the neighbors. The speaker must not be changed meanwhile.
func (f *Family) Changes() iter.Seq[*Change] {
	return func(yield func(*Change) bool) {
		var change Change
		for at, what := range f.table.Changed() {
			locator := f.table.IsLocator(f.table.Index().Prefix(at))
			f.queue(at, locator, what, func(*conn) bool { return true })
			change = (Change{})
			if locator {
				change.Locator, change.Borders = policy.Locator(f.table, at)
			} else {
				change.Route = f.table.Route(at)
			}
			if !yield(&change) {
				return
			}
		}
	}
}

func (f *Family) queue(at uint32, locator bool, what rib.Touch, to func(*conn) bool) {
	if f.s.self.Role == policy.Box {
		return
	}
	for _, c := range f.s.up {
		ch := c.channels[f.id]
		if ch != nil && to(c) {
			ch.out.Changed(at, locator, what)
		}
	}
}

// Announce sets one of an announcer's paths, or removes it if attrs is 0.
func (f *Family) Announce(from *rib.Source, p netip.Prefix, attrs rib.AttrsID) {
	at := f.table.Apply(from, p, 0, attrs)
	if at != 0 {
		f.queue(at, false, rib.Passed, func(*conn) bool { return true })
	}
}

// pull returns a session's next UPDATEs.
func (f *Family) pull(c *conn, now time.Time) []byte {
	ch := c.channels[f.id]
	if ch == nil || ch.out.Len() == 0 && ch.out.Finished() {
		return nil
	}
	open, paused := !f.deferred(c), c.Box && now.Before(f.boxesResume)
	end := !paused && f.maySendEndOfRIB(c, now) && !ch.direct.holdsEndOfRIB()
	messages, unsent := ch.out.Pull(outbox.Leave{Locators: open, Prefixes: open && !paused, EndOfRIB: end})
	for _, u := range unsent {
		c.peer.unsent++
		f.s.warn(c, u.Why, fmt.Sprintf("it cannot be sent %s: %s", u.Prefix, u.Why))
	}
	return messages
}

// BlocksSets returns a neighbor that cannot use set locators, if there is one: a core
// router without ADD-PATH, or a box too old to know sets. A restarting router counts
// too, because it still forwards.
func (f *Family) BlocksSets() (neighbor *policy.Neighbor) {
	i := slices.IndexFunc(f.s.opts.Neighbors, func(n policy.Neighbor) bool {
		p := f.s.peers[n.Address]
		c := p.conn
		if c != nil && p.Box {
			return c.channels[f.id] != nil && (!c.Marked() || p.onePath.Has(f.id))
		}
		return p.Core && p.onePath.Has(f.id) && (p.conn != nil || len(p.stale[f.id].sources) > 0)
	})
	if i < 0 {
		return nil
	}
	return &f.s.opts.Neighbors[i]
}

package rib

import (
	"net/netip"
	"time"
)

// Source is where paths of one family come from: one session with a neighbor,
// one peer in a file, or ourselves. Sources with the same address replace each
// other's paths.
type Source struct {
	Addr     netip.Addr
	RouterID uint32
	External bool
	// File is set for a peer in a file, which does not tell how a session was made.
	File bool
	// Ranked sources are our own route servers, whose path identifiers give the order of
	// a prefix's exits. Judged sources have also checked that their next hops are
	// reachable.
	Ranked, Judged bool
	// Border is the neighbor's AS if it exchanges locators.
	Border uint32
	// Audience is set on our own announcements, which take no part in the decision.
	Audience Audience

	// Paths counts the source's paths in the table.
	Paths, CustomerPaths int

	id      uint32 // while it has records
	records int
	// exits counts its records of Internet routes by next hop.
	exits                map[*hop]int
	reflected            int
	stale, dead, recheck bool
}

func (s *Source) countPath(r *record, by int) {
	s.Paths += by
	if r.class&Own != 0 && r.length > 0 {
		s.CustomerPaths += by
	}
}

// Audience says whom one of our own announcements is for.
type Audience uint8

// The audiences.
const (
	ToFeeds Audience = iota + 1
	ToCore
	ToBoxes
)

func (s *Source) replaces(o *Source) bool {
	return s == o || s.Addr == o.Addr && s.Audience == o.Audience
}

// Stale reports whether the source's session has ended.
func (s *Source) Stale() bool { return s.stale }

// Retire marks the paths of a session that has ended as stale.
func (t *Table) Retire(s *Source) {
	s.stale = true
	if s.reflected > 0 {
		s.recheck, t.sweep.sources = true, append(t.sweep.sources, s)
		t.startSweep()
	}
}

// Kill starts to remove a source's paths, a few at each call of Work. Lost reports at
// once the exits that only this source offered.
func (t *Table) Kill(s *Source, now time.Time) {
	if s.dead {
		return
	}
	s.dead = true
	if s.Paths > 0 {
		t.startSweep()
	}
	for h, records := range s.exits {
		h.live -= records
		if h.live == 0 {
			t.hops.lost[h.addr] = now
		}
	}
}

package speaker

import (
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// resumeTime is how long a neighbor that has reconnected has to send its routes again.
const resumeTime = 6 * time.Minute

// stale is the helper side of graceful restart (RFC 4724 §4.2), in one family. It
// holds the sources of a neighbor's lost sessions whose routes are still in use.
type stale struct {
	sources []*rib.Source
	until   time.Time
}

// resume decides about a neighbor's stale routes when its session comes up again.
func (f *Family) resume(c *conn, now time.Time) {
	kept := &c.peer.stale[f.id]
	if !(c.Open.Forwarding & c.Open.Families).Has(f.id) {
		f.dropStale(c.peer)
		return
	}
	until := now.Add(resumeTime)
	if until.After(kept.until) {
		kept.until = until
	}
}

// retire keeps or drops the routes of a session that has ended.
func (f *Family) retire(c *conn, why error, now time.Time) {
	from, kept := c.channels[f.id].source, &c.peer.stale[f.id]
	if !from.Ranked {
		f.dropStale(c.peer) // Routes are kept through one restart, not two.
	}
	kept.sources = append(slices.DeleteFunc(kept.sources, func(old *rib.Source) bool { return old.Paths == 0 }), from)
	f.table.Retire(from)
	keep := f.keepFor(c, why)
	if keep > 0 {
		kept.until = now.Add(keep)
	} else {
		f.dropStale(c.peer)
	}
}

func (f *Family) keepFor(c *conn, why error) time.Duration {
	if c.channels[f.id].source.Ranked {
		if slices.ContainsFunc(f.s.up, func(o *conn) bool { return o.serves(f.id) }) {
			return 0
		}
		return f.s.opts.StaleTime
	}
	// A feed that sends a NOTIFICATION or times out may have lost its exits too. Only a
	// feed that just closes the connection is taken to be restarting.
	restarting := wire.IsHangup(why) || c.Open.Notify && !wire.IsHard(why) && (!c.Feed || wire.IsOurReset(why))
	if restarting && c.Open.Preserved.Has(f.id) {
		return c.Open.RestartTime
	}
	return 0
}

func (f *Family) expireStale(now time.Time) {
	for _, p := range f.s.peers {
		kept := p.stale[f.id]
		if len(kept.sources) > 0 && now.After(kept.until) {
			f.s.log.Warn("dropping the stale routes of a neighbor that has not come back", "neighbor", p.Address, "family", f.id)
			f.dropStale(p)
		}
	}
}

func (f *Family) dropStale(p *peer) {
	for _, from := range p.stale[f.id].sources {
		f.table.Kill(from, time.Now())
	}
	p.stale[f.id].sources = nil
}

package speaker

import (
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// Direct sends one neighbor routes of one family that nobody else gets. It lasts
// as long as the session, and must not be used after that.
type Direct struct {
	f  *Family
	c  *conn
	ch *familyChannel
	// attrs has one copy of each value, so that routes share UPDATEs.
	attrs        map[wire.Attrs]*wire.Attrs
	holdEndOfRIB bool
}

// Direct returns the same value throughout a neighbor's session, and nil while it
// has no session in this family.
func (f *Family) Direct(neighbor netip.Addr) *Direct {
	p := f.s.peers[neighbor]
	if p == nil || p.conn == nil || p.conn.channels[f.id] == nil {
		return nil
	}
	ch := p.conn.channels[f.id]
	if ch.direct == nil {
		ch.direct = &Direct{f: f, c: p.conn, ch: ch, attrs: map[wire.Attrs]*wire.Attrs{}}
	}
	return ch.direct
}

// Announce sets a route. The attributes are sent as they are.
func (d *Direct) Announce(p netip.Prefix, a wire.Attrs) {
	if d.attrs[a] == nil {
		d.attrs[a] = new(a)
	}
	d.ch.out.SetDirect(p, d.attrs[a])
}

// Withdraw takes a route away.
func (d *Direct) Withdraw(p netip.Prefix) { d.ch.out.SetDirect(p, nil) }

// HoldEndOfRIB keeps the neighbor from dropping the stale routes of our last
// session, while they are announced again.
func (d *Direct) HoldEndOfRIB(hold bool) { d.holdEndOfRIB = hold }

// holdsEndOfRIB does not delay a neighbor that has restarted and waits for us, and
// which therefore has no stale routes.
func (d *Direct) holdsEndOfRIB() bool { return d != nil && d.holdEndOfRIB && d.Open() }

// Open reports whether our table is whole, so that routes may leave.
func (d *Direct) Open() bool { return d.f.Complete() && !d.f.deferred(d.c) }

// Written reports whether everything so far has been written to the socket.
func (d *Direct) Written() bool { return d.ch.out.Len() == 0 && !d.c.writing }

// Session returns what both ends agreed on.
func (d *Direct) Session() *wire.Open { return d.c.Open }

// Received reports whether the neighbor has sent its whole table.
func (d *Direct) Received() bool { return d.ch.complete }

// Offers reports whether the neighbor has a path to just this prefix in our RIB.
func (d *Direct) Offers(p netip.Prefix) bool {
	for path := range d.f.table.Paths(d.f.table.Index().Find(p)) {
		if path.From == d.ch.source {
			return true
		}
	}
	return false
}

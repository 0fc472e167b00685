package speaker

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/session"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

const (
	defaultPort = 179
	firstRetry  = 250 * time.Millisecond
	lastRetry   = 4 * time.Second
)

// connected is the event of a connection that was accepted, or of the end of a
// call to a peer with some settings.
type connected struct {
	conn    net.Conn
	err     error
	subnets []netip.Prefix
	called  *peer
	with    *policy.Neighbor
}

// listen opens what sockets some neighbors need, and gives those their passwords.
// IPv6 gets one only when asked for, since a machine may have that turned off.
func (s *Speaker) listen(neighbors []policy.Neighbor) error {
	at := s.opts.Listen
	for f := range wire.AllFamilies.All() {
		address := at.Addr()
		if address.IsUnspecified() && slices.ContainsFunc(neighbors, func(n policy.Neighbor) bool { return wire.FamilyOf(n.Address) == f }) {
			address = [...]netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}[f]
		}
		if !at.IsValid() || wire.FamilyOf(address) != f || s.listeners[f] != nil {
			continue
		}
		err := s.opts.Enter(func() (err error) {
			s.listeners[f], err = session.Listen(s.ctx, netip.AddrPortFrom(address, at.Port()))
			return err
		})
		if err != nil {
			return err
		}
		l := s.listeners[f]
		s.wg.Go(func() { s.accept(l) })
	}
	return s.setPasswords(neighbors)
}

func (s *Speaker) setPasswords(neighbors []policy.Neighbor) (err error) {
	keys := map[netip.Addr]string{}
	for _, n := range neighbors {
		keys[n.Address] = n.Password
	}
	for _, l := range s.listeners {
		if l != nil && err == nil {
			err = l.SetPasswords(keys)
		}
	}
	return err
}

func (s *Speaker) accept(l net.Listener) {
	for s.ctx.Err() == nil {
		if conn, err := l.Accept(); err == nil {
			s.post(connected{conn: conn})
			continue
		}
		// Out of descriptors, most likely; the sessions that exist go on.
		select {
		case <-s.ctx.Done():
		case <-time.After(TickInterval):
		}
	}
}

func (s *Speaker) post(made connected) {
	if made.conn != nil {
		_ = s.opts.Enter(func() error {
			made.subnets = session.Subnets(session.AddrOf(made.conn.LocalAddr()))
			return nil
		})
	}
	select {
	case s.urgent <- session.Event{What: made}:
	case <-s.ctx.Done():
		made.close()
	}
}

func (c connected) close() {
	if c.conn != nil {
		_ = c.conn.Close()
	}
}

func (s *Speaker) far(n *policy.Neighbor) session.Far {
	f := session.Far{Address: netip.AddrPortFrom(n.Address, cmp.Or(n.Port, defaultPort)), Local: n.LocalAddress, Password: n.Password, TTL: 255}
	if at := s.opts.Listen.Addr(); !f.Local.IsValid() && !at.IsUnspecified() && at.BitLen() == n.Address.BitLen() {
		f.Local = at
	}
	if n.ASN != s.opts.ASN {
		f.TTL = max(1, int(n.Multihop))
	}
	return f
}

// retryLater has jitter so that two speakers do not collide again and again.
func (p *peer) retryLater() {
	p.backoff = min(max(2*p.backoff, firstRetry), lastRetry)
	p.retryAt = time.Now().Add(p.backoff/2 + rand.N(p.backoff/2))
}

func (s *Speaker) dialIfDue(p *peer, now time.Time) {
	if p.Passive || p.barred || p.dialing || p.conn != nil || p.opening != nil || now.Before(p.retryAt) {
		return
	}
	p.dialing = true
	made, far := connected{called: p, with: p.Neighbor}, s.far(p.Neighbor)
	s.wg.Go(func() {
		made.err = s.opts.Enter(func() (err error) {
			made.conn, err = session.Dial(s.ctx, far)
			return err
		})
		s.post(made)
	})
}

func (s *Speaker) connected(made connected) {
	p := made.called
	if p == nil {
		p = s.caller(made.conn)
	} else if p.dialing = false; s.peers[p.Address] != p || !p.SameSession(made.with) || p.conn != nil {
		p = nil
	}
	switch {
	case p == nil || p.barred:
		made.close()
	case made.err != nil:
		p.retryLater()
		p.noteDialError(made.err)
	default:
		s.open(p, made)
	}
}

// caller returns the neighbor that made a connection, if it is one.
func (s *Speaker) caller(conn net.Conn) *peer {
	from := session.AddrOf(conn.RemoteAddr())
	p := s.peers[from]
	if p == nil {
		// Logging at powers of two bounds what a stranger can write.
		if s.strangers++; s.strangers&(s.strangers-1) == 0 {
			s.log.Warn("refused a BGP connection from an address that is no neighbor's", "address", from, "refused", s.strangers)
		}
	} else if session.Tune(conn, s.far(p.Neighbor)) != nil {
		return nil
	}
	return p
}

// noteDialError keeps the reason why a session ended over the refusals that
// follow it, which say less.
func (p *peer) noteDialError(err error) {
	var op *net.OpError
	if !errors.As(err, &op) || p.established > 0 && !op.Timeout() {
		return
	}
	p.lastError = "cannot connect: " + op.Err.Error()
	if op.Timeout() {
		p.lastError += "; check the route to it, filters, multihop and password"
	}
}

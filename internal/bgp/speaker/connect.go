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

// connected is the event for an accepted connection, or for the result of dialing a
// peer. dialed is nil for an accepted connection. config is the peer's configuration
// at the time of dialing.
type connected struct {
	conn    net.Conn
	err     error
	subnets []netip.Prefix
	dialed  *peer
	config  *policy.Neighbor
}

// listen opens the listening sockets that the neighbors need, and sets their TCP MD5
// passwords. IPv6 gets a socket only if a neighbor needs it, since the machine may
// have IPv6 off.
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
	at := s.opts.Listen.Addr()
	if !f.Local.IsValid() && !at.IsUnspecified() && at.BitLen() == n.Address.BitLen() {
		f.Local = at
	}
	if n.ASN != s.opts.ASN {
		f.TTL = max(1, int(n.Multihop))
	}
	return f
}

// retryLater backs off with jitter, so that two speakers do not keep colliding.
func (p *peer) retryLater() {
	p.backoff = min(max(2*p.backoff, firstRetry), lastRetry)
	p.retryAt = time.Now().Add(p.backoff/2 + rand.N(p.backoff/2))
}

func (s *Speaker) dialIfDue(p *peer, now time.Time) {
	if p.Passive || p.overMaxPrefixes || p.dialing || p.conn != nil || p.opening != nil || now.Before(p.retryAt) {
		return
	}
	p.dialing = true
	made, far := connected{dialed: p, config: p.Neighbor}, s.far(p.Neighbor)
	s.wg.Go(func() {
		made.err = s.opts.Enter(func() (err error) {
			made.conn, err = session.Dial(s.ctx, far)
			return err
		})
		s.post(made)
	})
}

func (s *Speaker) connected(made connected) {
	p := made.dialed
	if p == nil {
		p = s.caller(made.conn)
	} else {
		p.dialing = false
		if s.peers[p.Address] != p || !p.SameSession(made.config) || p.conn != nil {
			p = nil
		}
	}
	switch {
	case p == nil || p.overMaxPrefixes:
		made.close()
	case made.err != nil:
		p.retryLater()
		p.noteDialError(made.err)
	default:
		s.open(p, made)
	}
}

// caller returns the neighbor that opened a connection, or nil for any other address.
func (s *Speaker) caller(conn net.Conn) *peer {
	from := session.AddrOf(conn.RemoteAddr())
	p := s.peers[from]
	if p == nil {
		// Logging only at powers of two keeps an unknown host from flooding the log.
		s.unknownCallers++
		if s.unknownCallers&(s.unknownCallers-1) == 0 {
			s.log.Warn("refused a BGP connection from an address that is no neighbor's", "address", from, "refused", s.unknownCallers)
		}
	} else if session.Tune(conn, s.far(p.Neighbor)) != nil {
		return nil
	}
	return p
}

// noteDialError records why dialing failed. A refused connection does not replace the
// reason why the last session ended, which says more.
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

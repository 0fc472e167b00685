package bgp

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"time"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

const (
	firstRetry = 250 * time.Millisecond
	lastRetry  = 4 * time.Second
	// collisionWindow tells a connection that crossed with ours from one made
	// by a neighbour that has restarted.
	collisionWindow = time.Second
	// openWindow is how long a connection that is not up yet keeps others out.
	openWindow = 10 * time.Second
)

// peer is a configured neighbour, through all its sessions.
type peer struct {
	*Neighbor
	// session is established; opening is a connection that is not yet.
	session, opening *session

	dialing bool
	retryAt time.Time
	backoff time.Duration
	// barred is set by max_prefixes, until a reset or a change of the limit.
	barred bool

	// stale are the sources of lost sessions whose routes are still in use.
	stale      []*source
	staleUntil time.Time
	// link is what is known of it as a route server or box of ours.
	link Link

	established uint64
	rejected    map[string]uint64
	lastError   string
}

func cease(subcode uint8, why string) error {
	return gobgp.NewMessageError(gobgp.BGP_ERROR_CEASE, subcode, nil, why)
}

var errCollision = cease(gobgp.BGP_ERROR_SUB_CONNECTION_COLLISION_RESOLUTION, "connection collision")

func (s *Speaker) setNeighbors(neighbors []Neighbor) {
	wanted := map[netip.Addr]bool{}
	for _, n := range neighbors {
		wanted[n.Address] = true
		if p := s.peers[n.Address]; p == nil {
			s.peers[n.Address] = &peer{Neighbor: &n, rejected: map[string]uint64{}}
		} else if !reflect.DeepEqual(p.Neighbor, &n) {
			s.changeNeighbor(p, &n)
		}
	}
	for a, p := range s.peers {
		if !wanted[a] {
			s.reset(p, cease(gobgp.BGP_ERROR_SUB_PEER_DECONFIGURED, "removed from the configuration"))
			s.dropStale(p)
			delete(s.peers, a)
		}
	}
	s.trackOriginPaths(slices.ContainsFunc(neighbors, func(n Neighbor) bool { return n.ExchangeLocators }))
}

func (s *Speaker) changeNeighbor(p *peer, n *Neighbor) {
	old := p.Neighbor
	p.Neighbor, p.barred, p.retryAt = n, false, time.Time{}
	if !old.sameSession(n) {
		s.reset(p, cease(gobgp.BGP_ERROR_SUB_OTHER_CONFIGURATION_CHANGE, "its configuration changed"))
		return
	}
	if c := p.opening; c != nil {
		c.neighbor.Store(n)
	}
	if c := p.session; c != nil {
		c.neighbor.Store(n)
		s.queueAll(c)
		if !s.overLimit(c) && !reflect.DeepEqual(old.LocalPref, n.LocalPref) {
			s.askAgain(c)
		}
	}
}

// askAgain has a neighbour repeat its routes, after a change of import policy.
func (s *Speaker) askAgain(c *session) {
	if c.refresh {
		c.askRefresh.Store(true)
		c.wakeWriter()
	} else {
		s.end(c, cease(gobgp.BGP_ERROR_SUB_OTHER_CONFIGURATION_CHANGE, "our policy changed, and it has no route refresh"))
	}
}

// Reset ends a neighbour's session and lets it start again.
func (s *Speaker) Reset(address netip.Addr) error {
	p, err := s.peer(address)
	if err == nil {
		p.barred = false
		s.reset(p, cease(gobgp.BGP_ERROR_SUB_ADMINISTRATIVE_RESET, "reset by the operator"))
	}
	return err
}

func (s *Speaker) peer(address netip.Addr) (*peer, error) {
	if p := s.peers[address]; p != nil {
		return p, nil
	}
	return nil, fmt.Errorf("no neighbor %s; `asnfwd status` lists them", address)
}

func (s *Speaker) reset(p *peer, why error) {
	for _, c := range []*session{p.opening, p.session} {
		if c != nil {
			s.end(c, why)
		}
	}
	p.backoff = 0
	p.retryLater()
}

// retryLater has jitter so that two speakers do not collide again and again.
func (p *peer) retryLater() {
	p.backoff = min(max(2*p.backoff, firstRetry), lastRetry)
	p.retryAt = time.Now().Add(p.backoff/2 + rand.N(p.backoff/2))
}

func (s *Speaker) dialIfDue(p *peer, now time.Time) {
	if p.Passive || p.barred || p.dialing || p.session != nil || p.opening != nil || now.Before(p.retryAt) {
		return
	}
	p.dialing = true
	n := p.Neighbor
	s.wg.Go(func() {
		conn, err := s.dial(n)
		used := false
		_ = s.Do(s.ctx, func() {
			p.dialing = false
			switch {
			case s.peers[n.Address] != p || !p.sameSession(n) || p.session != nil || p.barred:
			case err != nil:
				p.retryLater()
				p.noteDialError(err)
			default:
				used = true
				s.open(p, conn, true)
			}
		})
		if err == nil && !used {
			_ = conn.Close()
		}
	})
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

func (s *Speaker) accepted(conn net.Conn) {
	from := addrOf(conn.RemoteAddr())
	p := s.peers[from]
	if p == nil {
		// Logging at powers of two bounds what a stranger can write.
		if s.strangers++; s.strangers&(s.strangers-1) == 0 {
			s.log.Warn("refused a BGP connection from an address that is no neighbor's", "address", from, "refused", s.strangers)
		}
	}
	if p == nil || p.barred || withSocket(conn, func(fd int) error { return s.tune(fd, p.Neighbor) }) != nil {
		_ = conn.Close()
		return
	}
	s.open(p, conn, false)
}

// open keeps our OPEN to one connection at a time. Given two, FRR may bring one
// up and then end it as a collision (RFC 4271 §6.8), which costs the routes it
// kept for us. If both ends refuse the other's, the jittered retry settles it.
func (s *Speaker) open(p *peer, conn net.Conn, dialed bool) {
	if p.opening != nil && time.Since(p.opening.since) < openWindow || p.session != nil && time.Since(p.session.since) < collisionWindow {
		_ = conn.Close()
		return
	}
	if p.opening != nil {
		s.end(p.opening, errCollision)
	}
	c := newSession(s, p, conn, dialed)
	p.opening = c
	open := s.openMessage(p.Neighbor, s.routing.RouteServer && !s.restart.complete)
	s.wg.Go(func() { c.run(open) })
}

// confirm settles whether a connection whose OPEN has come replaces a session.
func (s *Speaker) confirm(c *session) {
	p := c.peer
	if c.ended {
		return
	}
	if old := p.session; old != nil {
		// A neighbour that restarted has forgotten the old one (RFC 4724 §4.2).
		if c.dialed || !old.graceful {
			s.end(c, errCollision)
			return
		}
		s.end(old, errReplaced)
	}
	c.confirmed = true
}

func (s *Speaker) establish(c *session) {
	if c.ended {
		return
	}
	p, now := c.peer, time.Now()
	p.opening = nil
	if p.established == 0 {
		p.lastError = ""
	}
	p.session, p.link = c, Link{}
	p.established++
	c.since, c.lastUpdate = now, now
	s.sessions = append(s.sessions, c)
	s.log.Info("BGP session is up", "neighbor", p.Address, "asn", p.ASN)
	s.resume(c, now)
	s.sendNote(c)
	s.queueAll(c)
}

// end takes a connection out of service, whoever ended it, and tells its goroutines.
func (s *Speaker) end(c *session, why error) {
	if c.ended {
		return
	}
	c.ended = true
	c.stop(why)
	p, now := c.peer, time.Now()
	if p.session != c {
		p.opening = nil
		p.retryLater()
		if p.session == nil && !isCollision(why) && (p.established == 0 || !isHangup(why)) && p.lastError != describe(why) {
			p.lastError = describe(why)
			s.log.Warn("BGP session did not come up", "neighbor", p.Address, "reason", p.lastError)
		}
		return
	}
	if now.Sub(c.since) > lastRetry {
		p.backoff = 0
	}
	p.retryLater()
	p.session, p.lastError = nil, describe(why)
	p.link = Link{Heard: c.lastHeard(), HungUp: !errors.Is(why, errHoldTimer)}
	s.sessions = slices.DeleteFunc(s.sessions, func(o *session) bool { return o == c })
	s.log.Warn("BGP session is down", "neighbor", p.Address, "reason", p.lastError)
	s.retire(c, why, now)
	s.forget(c)
	s.sessionEnded = true
}

// overLimit ends a session that has sent more than max_prefixes.
func (s *Speaker) overLimit(c *session) bool {
	limit := c.peer.MaxPrefixes
	if limit == 0 || c.source.paths <= limit {
		return false
	}
	c.peer.barred = true
	s.end(c, cease(gobgp.BGP_ERROR_SUB_MAXIMUM_NUMBER_OF_PREFIXES_REACHED, fmt.Sprintf(
		"it sent more than max_prefixes (%d); raise the limit, or run `asnfwd neighbor reset %s`", limit, c.peer.Address)))
	return true
}

package speaker

import (
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"time"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/session"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/channel"
)

const (
	// A connection within collisionWindow of the last is taken for a collision. A later
	// one means that the neighbor has restarted.
	collisionWindow = time.Second
	// openWindow is how long a connection that is not established yet blocks others.
	openWindow = 10 * time.Second
)

// peer is a configured neighbor. It outlasts the neighbor's sessions.
type peer struct {
	*policy.Neighbor
	// conn is established; opening is a connection that is not yet.
	conn, opening *conn

	dialing bool
	retryAt time.Time
	backoff time.Duration
	// overMaxPrefixes keeps the session down until a reset or a change of configuration.
	overMaxPrefixes bool

	stale [wire.NumFamilies]stale
	// extended is set if its last OPEN had extended optional parameters (RFC 9072). FRR
	// then expects that format in ours too.
	extended bool
	// onePath are the families in which its last session did not accept ADD-PATH from
	// us.
	onePath wire.Families

	established, unsent uint64
	rejected            [wire.NumFamilies]map[string]uint64
	lastError           string
	// refusedOpen is set if it has answered our OPEN with an unexplained Cease since its last session.
	refusedOpen bool
}

// conn is a session, and what we keep about it.
type conn struct {
	policy.Peer
	peer    *peer
	session *session.Session
	// channels is nil for a family that the session does not carry.
	channels [wire.NumFamilies]*familyChannel
	flows    flowTable

	since                      time.Time
	dialed, confirmed, writing bool
	warned                     map[string]bool
	// problems are for the operator, by their kind.
	problems map[string]string
}

func (s *Speaker) setNeighbors(neighbors []policy.Neighbor) {
	wanted := map[netip.Addr]bool{}
	s.self.Inside = map[netip.Addr]bool{}
	for _, n := range neighbors {
		wanted[n.Address], s.self.Inside[n.Address] = true, n.Core || n.Box
		p := s.peers[n.Address]
		if p == nil {
			s.peers[n.Address] = &peer{Neighbor: &n, rejected: [...]map[string]uint64{{}, {}}}
			s.channel.AddPeer(n.Address)
		} else if !reflect.DeepEqual(p.Neighbor, &n) {
			s.changeNeighbor(p, &n)
		}
	}
	for a, p := range s.peers {
		if wanted[a] {
			continue
		}
		s.reset(p, wire.Cease(gobgp.BGP_ERROR_SUB_PEER_DECONFIGURED, "removed from the configuration"))
		for _, f := range s.families {
			f.dropStale(p)
		}
		delete(s.peers, a)
		s.channel.RemovePeer(a)
	}
	exchanges := slices.ContainsFunc(neighbors, func(n policy.Neighbor) bool { return n.ExchangeLocators })
	for _, f := range s.families {
		f.table.TrackOrigins(exchanges && s.self.Role == policy.RouteServer)
	}
}

func (s *Speaker) changeNeighbor(p *peer, n *policy.Neighbor) {
	old, c := p.Neighbor, p.conn
	p.Neighbor, p.overMaxPrefixes, p.retryAt = n, false, time.Time{}
	// Only a new session brings back a disabled family.
	if !old.SameSession(n) || c != nil && c.disabled() != 0 && old.MaxPrefixes != n.MaxPrefixes {
		s.reset(p, wire.Cease(gobgp.BGP_ERROR_SUB_OTHER_CONFIGURATION_CHANGE, "its configuration changed"))
		return
	}
	if p.opening != nil {
		p.opening.Neighbor = n
	}
	if c == nil {
		return
	}
	c.Neighbor = n
	for _, f := range s.families {
		ch := c.channels[f.id]
		if ch != nil && p.conn == c {
			ch.out.AddAll()
			if !f.overLimit(c) && !old.SameImport(n) {
				f.requestRefresh(c)
			}
		}
	}
}

// Reset ends a neighbor's session and lets it start again.
func (s *Speaker) Reset(address netip.Addr) error {
	p, err := s.peer(address)
	if err == nil {
		p.overMaxPrefixes = false
		s.reset(p, wire.Cease(gobgp.BGP_ERROR_SUB_ADMINISTRATIVE_RESET, "reset by the operator"))
	}
	return err
}

// FailSession ends the session with a neighbor that BFD has found unreachable. Any
// other address is ignored.
func (s *Speaker) FailSession(address netip.Addr) {
	p := s.peers[address]
	if p != nil && p.conn != nil {
		s.reset(p, wire.ErrBFDDown)
	}
}

func (s *Speaker) peer(address netip.Addr) (*peer, error) {
	p := s.peers[address]
	if p != nil {
		return p, nil
	}
	return nil, fmt.Errorf("no neighbor %s; `asnfwd status` lists them", address)
}

func (s *Speaker) reset(p *peer, why error) {
	for _, c := range []*conn{p.opening, p.conn} {
		if c != nil {
			s.end(c, why)
		}
	}
	p.backoff = 0
	p.retryLater()
}

// open starts a session, but on only one connection at a time. Given two, FRR may
// establish one and then end it as a collision (RFC 4271 §6.8), which drops the routes
// that it kept for us. If each end refuses the other's connection, the jittered retry
// resolves it.
func (s *Speaker) open(p *peer, made connected) {
	if p.opening != nil && time.Since(p.opening.since) < openWindow || p.conn != nil && time.Since(p.conn.since) < collisionWindow {
		made.close()
		return
	}
	if p.opening != nil {
		s.end(p.opening, wire.ErrCollision)
	}
	var families wire.Families
	for _, f := range s.families {
		families |= f.id.Only()
	}
	ours := s.self.Open(p.Neighbor, families, s.self.Role == policy.RouteServer && !s.Complete())
	ours.Extended = p.extended
	c := &conn{
		peer: p, since: time.Now(), dialed: made.dialed != nil,
		warned: map[string]bool{}, problems: map[string]string{},
		session: session.New(s.ctx, made.conn, session.Options{
			Ours: ours, PeerASN: p.ASN, Ordered: s.ordered, Urgent: s.urgent, SendHold: s.opts.SendHold, LeaveRoutes: &s.leaveRoutes,
		}),
	}
	c.Peer = policy.Peer{Neighbor: p.Neighbor, Self: &s.self, Open: &c.session.Theirs, Local: c.session.Local, Subnets: made.subnets}
	p.opening, s.conns[c.session] = c, c
	s.wg.Go(c.session.Run)
}

// confirm decides whether a connection whose OPEN has arrived replaces the established
// session.
func (s *Speaker) confirm(c *conn) {
	c.peer.extended = c.Open.Extended
	old := c.peer.conn
	if old != nil {
		// A neighbor that restarted has forgotten the old one (RFC 4724 §4.2).
		if c.dialed || !old.Open.Graceful {
			s.end(c, wire.ErrCollision)
			return
		}
		s.end(old, wire.ErrReplaced)
	}
	c.confirmed = true
	c.session.Admit()
}

func (s *Speaker) establish(c *conn) {
	p, now := c.peer, time.Now()
	if p.established == 0 {
		p.lastError = ""
	}
	p.conn, p.opening, p.onePath = c, nil, c.Open.Families&^c.Open.ReceiveIDs
	p.established++
	c.since, s.up, s.news = now, append(s.up, c), true
	s.log.Info("BGP session is up", "neighbor", p.Address, "asn", p.ASN)
	for _, f := range s.families {
		f.sessionUp(c, now)
	}
	s.channel.SessionUp(p.Address, channel.Session{Version: c.Open.Link, NoRoutes: c.Relay, Heard: c.session.Heard})
}

// end takes a connection out of service, whoever ended it.
func (s *Speaker) end(c *conn, why error) {
	delete(s.conns, c.session)
	c.session.Stop(why)
	p, now := c.peer, time.Now()
	if p.conn != c {
		p.opening = nil
		p.refusedOpen = p.conn == nil && (p.refusedOpen || wire.IsUnexplainedCease(why))
		p.retryLater()
		if p.conn == nil && !wire.IsCollision(why) && (p.established == 0 || !wire.IsHangup(why)) && p.lastError != wire.Describe(why) {
			p.lastError = wire.Describe(why)
			s.log.Warn("BGP session did not come up", "neighbor", p.Address, "reason", p.lastError)
		}
		return
	}
	if now.Sub(c.since) > lastRetry {
		p.backoff = 0
	}
	p.retryLater()
	p.conn, p.lastError, p.refusedOpen = nil, wire.Describe(why), false
	s.channel.SessionDown(p.Address, errors.Is(why, wire.ErrHoldTimer) || errors.Is(why, wire.ErrBFDDown))
	s.up, s.news = slices.DeleteFunc(slices.Clone(s.up), func(o *conn) bool { return o == c }), true
	s.log.Warn("BGP session is down", "neighbor", p.Address, "reason", p.lastError)
	for _, f := range s.families {
		f.sessionDown(c, why, now)
	}
}

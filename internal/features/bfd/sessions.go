package bfd

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/features/bfd/engine"
	"github.com/asnfwd/asnfwd/internal/features/bfd/session"
)

// restartGrace is how long a session that was up before a restart may take to
// come up again. A peer sends only once a second while its session is down.
const restartGrace = 4 * session.SlowInterval

// sessions decides which BFD sessions count as failed (RFC 5882), and acts on that.
type sessions struct {
	host    *component.Host
	store   func()
	started time.Time
	// engine is nil until there is a peer.
	engine  *engine.Engine
	changed chan struct{}
	peers   map[netip.Addr]*peer
	failed  map[netip.Addr]bool
	// failures has each session's count of failures, as it was last seen.
	failures map[netip.Addr]uint64
}

// peer is a session that has been up, and was not then taken down on purpose.
type peer struct {
	failed bool
	// recalled is set while that is known only from before a restart.
	recalled bool
}

func newSessions(h *component.Host, before map[netip.Addr]bool, store func()) *sessions {
	s := &sessions{host: h, store: store, started: time.Now(), changed: make(chan struct{}, 1), peers: map[netip.Addr]*peer{}}
	for address, failed := range before {
		s.peers[address] = &peer{failed: failed, recalled: true}
	}
	h.Watch(s.changed, func() { s.judge(time.Now()) })
	return s
}

func (s *sessions) configure(c *settings) {
	maps.DeleteFunc(s.peers, func(address netip.Addr, _ *peer) bool { return !slices.Contains(c.Peers, address) })
	var peers []engine.Peer
	for _, address := range c.Peers {
		p := engine.Peer{Address: address}
		// A multihop peer knows us by one address, most likely that of the BGP session.
		for _, n := range s.host.Config.BGP.Neighbors {
			if n.Address == address {
				p.Source = n.LocalAddress
			}
		}
		peers = append(peers, p)
	}
	if s.engine == nil && len(peers) > 0 {
		s.engine = engine.Start(s.changed)
	}
	if s.engine != nil {
		s.engine.Configure(peers, session.Timers{Interval: c.Interval, Multiplier: uint8(c.Multiplier)})
	}
	s.judge(time.Now())
}

func (s *sessions) statuses() (all []engine.Status, discarded uint64) {
	if s.engine == nil {
		return nil, 0
	}
	return s.engine.Statuses()
}

func (s *sessions) judge(now time.Time) {
	before := s.memory()
	all, _ := s.statuses()
	failures := make(map[netip.Addr]uint64, len(all))
	for _, status := range all {
		s.follow(status, now)
		failures[status.Peer] = status.Failures
	}
	s.failures = failures
	failed := s.memory()
	if !maps.Equal(failed, before) {
		s.store()
	}
	maps.DeleteFunc(failed, func(_ netip.Addr, failed bool) bool { return !failed })
	if maps.Equal(failed, s.failed) {
		return
	}
	s.failed = failed
	s.host.Judge.ObserveBFD(failed)
	if s.host.Datapath != nil {
		s.host.Datapath.Exits.SetFailedPeers(failed)
	}
}

func (s *sessions) follow(status engine.Status, now time.Time) {
	p, log := s.peers[status.Peer], s.host.Log.With("peer", status.Peer)
	// The count shows a failure even if the loop was too busy to see the session up before it, or down after it.
	hasFailed := status.Failures > s.failures[status.Peer]
	if p == nil && (status.State == session.Up || hasFailed) {
		p = &peer{recalled: true}
		s.peers[status.Peer] = p
	}
	if p == nil {
		return
	}
	if hasFailed {
		log.Warn("BFD session is down")
		p.failed = true
		s.host.Speaker.FailSession(status.Peer)
	}
	switch {
	case status.State == session.Up:
		if p.failed || p.recalled {
			log.Info("BFD session is up")
		}
		p.failed, p.recalled = false, false
	case status.State == session.AdminDown, status.PortTaken:
		log.Info("BFD session is out of use, which is no failure")
		delete(s.peers, status.Peer)
	case p.recalled && !p.failed && now.Sub(s.started) > restartGrace:
		log.Warn("BFD session was up before the restart, and has not come back")
		p.failed = true
	}
}

// memory returns the peers whose session has been up, and whether each has failed.
func (s *sessions) memory() map[netip.Addr]bool {
	all := make(map[netip.Addr]bool, len(s.peers))
	for address, p := range s.peers {
		all[address] = p.failed
	}
	return all
}

func (s *sessions) close() {
	if s.engine != nil {
		s.engine.Close()
	}
}

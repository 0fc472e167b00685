package speaker

import (
	"net/netip"
	"time"
)

// What tests need to see or hurry that no owner does.

func (s *Speaker) Holding() bool    { return s.families[0].deferral.active }
func (s *Speaker) Connections() int { return len(s.conns) }

func (s *Speaker) Served(a netip.Addr) bool {
	out := s.peers[a].conn.channels[0].out
	return out.Sent() > 0 || out.Finished()
}

func (s *Speaker) ExpireStale(a netip.Addr) { s.peers[a].stale[0].until = time.Now() }

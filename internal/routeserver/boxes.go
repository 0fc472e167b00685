package routeserver

import (
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/channel/message"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/health"
)

// boxState is what a box last reported about its exits.
type boxState struct {
	bits     map[netip.Addr]int
	survives bool
	// dead stays set until the box reports again with a table.
	dead bool
}

// Report takes a box's report; this daemon's own box is channel.Local.
func (s *Server) Report(from netip.Addr, r message.Report, now time.Time) {
	s.traffic.Enter(from, r, now)
	if r.Ready {
		s.boxes[from] = &boxState{bits: r.Bits, survives: r.Survives}
		s.judge.HearBox(from, r.Exits, r.Remembered)
	}
}

func (s *Server) checkBoxes(now time.Time) {
	timers := channel.BoxTimers{Silence: s.cfg.RouteServer.BoxTimeout, Restart: s.cfg.BGP.RestartTime}
	for address, b := range s.boxes {
		switch {
		case address == channel.Local:
		case s.channel.Peer(address, now).State == channel.Absent:
			delete(s.boxes, address)
			s.judge.RemoveBox(address)
			s.traffic.Forget(address)
		case s.channel.BoxFailed(address, b.survives, timers, now):
			b.dead = true
			s.judge.LoseBox(address)
		}
	}
}

// verdict asks the judge which exits are down. Traffic moves off those at once,
// before any route is withdrawn.
func (s *Server) verdict(now time.Time) health.Verdict {
	return s.judge.Verdict(health.Routing{
		Withdrawn: append(s.speaker.Lost(), s.Unresolved()...), Offered: s.offered, NeedsBox: s.mayNeedBox,
		BoxesMissing: slices.ContainsFunc(s.cfg.BGP.Neighbors, func(n config.Neighbor) bool { return n.Box && s.boxes[n.Address] == nil }),
		Overdue:      s.reconnectTimeOver(now),
	}, now)
}

// reconnectTimeOver reports whether every running box has had time to connect since our start.
func (s *Server) reconnectTimeOver(now time.Time) bool {
	return now.Sub(s.started) > channel.ReconnectTime+s.cfg.RouteServer.BoxTimeout
}

func (s *Server) mayNeedBox(exit netip.Addr) bool {
	f := s.familyOf(exit)
	return f != nil && (f.table.NeedsBox(exit) || !f.bgp.Complete())
}

func (s *Server) offered(exit netip.Addr) bool {
	f := s.familyOf(exit)
	return f != nil && f.table.Offered(exit)
}

func (s *Server) logExits(down []netip.Addr) {
	missing := func(from, in []netip.Addr) []netip.Addr {
		return slices.DeleteFunc(slices.Clone(from), func(e netip.Addr) bool { return slices.Contains(in, e) || !s.offered(e) })
	}
	failed, recovered := missing(down, s.steering.Down), missing(s.steering.Down, down)
	if len(failed) > 0 {
		s.log.Warn("exits are down; their prefixes use the next best", "exits", failed)
	}
	if len(recovered) > 0 {
		s.log.Info("exits are up again", "exits", recovered)
	}
}

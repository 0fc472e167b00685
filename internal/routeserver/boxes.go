package routeserver

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/channel/message"
	"github.com/asnfwd/asnfwd/internal/config"
)

// boxState is what a box last reported about its exits.
type boxState struct {
	exits    map[netip.Addr]bool
	bits     map[netip.Addr]int
	survives bool
	// dead stays set until the box reports again with a table.
	dead bool
}

// Report takes a box's report; this daemon's own box is channel.Local.
func (s *Server) Report(from netip.Addr, r message.Report, now time.Time) {
	s.traffic.Enter(from, r, now)
	if r.Ready {
		s.boxes[from] = &boxState{exits: r.Exits, bits: r.Bits, survives: r.Survives}
		maps.Copy(s.remembered, r.Remembered)
		s.publishSteering(now)
	}
}

func (s *Server) checkBoxes(now time.Time) {
	timers := channel.BoxTimers{Silence: s.cfg.RouteServer.BoxTimeout, Restart: s.cfg.BGP.RestartTime}
	for address, b := range s.boxes {
		switch {
		case address == channel.Local:
		case s.channel.Peer(address, now).State == channel.Absent:
			delete(s.boxes, address)
			s.traffic.Forget(address)
		default:
			b.dead = b.dead || s.channel.BoxFailed(address, b.survives, timers, now)
		}
	}
}

// exits returns the exits that are known to be behind a box, and whether any box reaches each.
func (s *Server) exits(now time.Time) map[netip.Addr]bool {
	up := map[netip.Addr]bool{}
	for _, b := range s.boxes {
		for exit, alive := range b.exits {
			up[exit] = up[exit] || alive && !b.dead
		}
	}
	// An exit that has lost its box is down until some box reaches it again.
	markUnclaimed := func(exit netip.Addr) {
		if _, claimed := up[exit]; !claimed && s.mayNeedBox(exit) {
			up[exit] = false
		}
	}
	// A box that has restarted does not know the exits behind a dead link.
	for exit := range s.steering.Exits {
		markUnclaimed(exit)
	}
	// A box that we have not heard since our start may have died before it.
	awaited := slices.ContainsFunc(s.cfg.BGP.Neighbors, func(n config.Neighbor) bool { return n.Box && s.boxes[n.Address] == nil })
	for exit, wasUp := range s.remembered {
		if !wasUp || s.reconnectTimeOver(now) {
			delete(s.remembered, exit)
			if awaited {
				markUnclaimed(exit)
			}
		}
	}
	return up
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

// down returns the exits that no box reaches, and those whose BGP session was lost.
// Traffic moves off them at once, before any route is withdrawn.
func (s *Server) down(exits map[netip.Addr]bool) []netip.Addr {
	down := append(s.speaker.Lost(), s.Unresolved()...)
	for exit, up := range exits {
		if !up {
			down = append(down, exit)
		}
	}
	slices.SortFunc(down, netip.Addr.Compare)
	return slices.Compact(down)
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

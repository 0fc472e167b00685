package routeserver

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/link"
)

// stall is a gap between ticks that means that we were not running, and so
// cannot judge anyone's silence.
const stall = time.Second

// boxState is the last word of a box about its exits.
type boxState struct {
	exits    map[netip.Addr]bool
	survives bool
	// dead stays set until the box reports again with a table.
	dead bool
}

// Report takes a box's report; the address is unset for this daemon's own box.
func (s *Server) Report(from netip.Addr, r link.Report, now time.Time) {
	if !r.Ready {
		return
	}
	// An exit that nobody mentions any more stays down until a box reaches it:
	// one that has restarted does not know the exits behind a dead link.
	exits := map[netip.Addr]bool{}
	if old := s.boxes[from]; old == nil {
		for _, exit := range r.Unreachable {
			exits[exit] = false
		}
	} else {
		for exit, wasUp := range old.exits {
			if (wasUp || slices.Contains(s.advice.Unreachable, exit)) && (s.table.Offered(exit) || !s.speaker.Complete()) {
				exits[exit] = false
			}
		}
	}
	maps.Copy(exits, r.Exits)
	s.boxes[from] = &boxState{exits: exits, survives: r.Survives}
	s.advise(now)
}

func (s *Server) watchBoxes(now time.Time) {
	stalled := now.Sub(s.lastTick) > stall
	s.lastTick = now
	for address, b := range s.boxes {
		if !address.IsValid() {
			continue
		}
		l, ok := s.speaker.Link(address)
		silence := now.Sub(l.Heard)
		switch {
		case !ok:
			delete(s.boxes, address)
			s.ledger.Forget(address)
		case l.Up:
			b.dead = b.dead || !stalled && silence > s.cfg.RouteServer.BoxTimeout
		default:
			// A closed connection shows that the machine lives, and XDP with it.
			b.dead = b.dead || !l.HungUp || !b.survives || silence > s.cfg.BGP.RestartTime
		}
	}
}

// down returns the exits that some box has behind it and none can reach, and
// those together with the exits that went with a session.
func (s *Server) down() (unreachable, down []netip.Addr) {
	up := map[netip.Addr]bool{}
	for _, b := range s.boxes {
		for exit, alive := range b.exits {
			up[exit] = up[exit] || alive && !b.dead
		}
	}
	for exit, alive := range up {
		if !alive {
			unreachable = append(unreachable, exit)
		}
	}
	down = append(s.speaker.Lost(), unreachable...)
	slices.SortFunc(unreachable, netip.Addr.Compare)
	slices.SortFunc(down, netip.Addr.Compare)
	return unreachable, slices.Compact(down)
}

func (s *Server) logExits(down []netip.Addr) {
	missing := func(from, in []netip.Addr) []netip.Addr {
		return slices.DeleteFunc(slices.Clone(from), func(e netip.Addr) bool { return slices.Contains(in, e) || !s.table.Offered(e) })
	}
	if exits := missing(down, s.advice.Down); len(exits) > 0 {
		s.log.Warn("exits are down; their prefixes use the next best", "exits", exits)
	}
	if exits := missing(s.advice.Down, down); len(exits) > 0 {
		s.log.Info("exits are up again", "exits", exits)
	}
}

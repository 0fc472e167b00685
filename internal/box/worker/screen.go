package worker

import (
	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/box/tun"
	"github.com/asnfwd/asnfwd/translate"
)

// SourceCheck returns a port's source check, and whether that covers IPv6, for
// which the kernel has no rp_filter. No source is expected by one core port rather
// than another, so strict is loose there.
func (s *Shared) SourceCheck(p *ports.Port) (check acl.SourceCheck, ipv6 bool) {
	configured := s.SourceChecks.Load()
	if configured != nil {
		if check, set := (*configured)[p.Owner()]; set {
			return check, true
		}
	}
	switch {
	case p.StrictSource && p.Side == translate.Edge:
		return acl.Strict, false
	case p.StrictSource, p.LooseSource:
		return acl.Loose, false
	}
	return acl.NoCheck, false
}

// Drops is part of onepass.Worker.
func (w *Worker) Drops(a acl.Arrival) bool {
	if !w.shared.Filter.Active() || w.view.SideOf(a.Link) != translate.Edge {
		return false
	}
	reason, drop := w.shared.Filter.Judge(a)
	if drop {
		w.Count(reason, max(a.Packets, 1))
	}
	return drop
}

// sourceAllowed is the check of RFC 3704, by the box's table as well as the kernel's
// routes. On a core port it refuses only a source whose route is a discard.
func (w *Worker) sourceAllowed(slot int, packet []byte) bool {
	p := &w.view.ports[slot]
	check, withIPv6 := w.shared.SourceCheck(p)
	if check == acl.NoCheck || w.family.index == ipv6 && !withIPv6 {
		return true
	}
	source, _ := tun.Addresses(packet)
	target := w.family.table.Lookup(source)
	byExit := !target.Native && (target.Exit.Address.IsValid() || target.Exit.Locator.IsValid() || target.OriginLocator.IsValid() || target.Set != nil)
	complete := w.shared.Complete.Load()
	strict := check == acl.Strict && complete
	switch {
	case target.Discard && !target.Native:
		return false
	case byExit && (!strict || w.exitPorts(&target)&portBit(p.Slot) != 0):
		return true
	}
	way := w.lookup(source)
	if strict {
		// The table's route overrides the kernel's default, unless it leads to this machine.
		return way.ports&portBit(p.Slot) != 0 && (way.specific || !byExit || target.Exit.Here)
	}
	return !way.discard && (way.side != translate.Nowhere || p.Side == translate.Core || !complete)
}

// exitPorts returns the portBit of each edge port by which a target has an exit.
func (w *Worker) exitPorts(target *translate.Target) uint64 {
	lanes := *w.shared.Lanes.Load()
	set := lanes[target.Exit.Address].ports | lanes[target.Backup.Address].ports
	for rank := range translate.MaxAlternates {
		further := w.family.table.Alternate(target.ID, rank).Address
		if !further.IsValid() {
			break
		}
		set |= lanes[further].ports
	}
	if target.Set != nil {
		for _, member := range target.Set.Local {
			set |= lanes[member.Address].ports
		}
	}
	return set
}

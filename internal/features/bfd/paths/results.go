package paths

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/health"
)

// Path is what the checks say of one exit.
type Path struct {
	Target
	Verdict health.Path
	RTT     time.Duration
	// Loss is the share of recent checks that went unanswered.
	Loss float64
	MTU  int
	// Narrow says that MTU is less than that of the box's own route.
	Narrow bool
	// NeverAnswered says that the checks get no answer, but that this is not held against the exit.
	NeverAnswered bool
}

// Paths returns a path for each target, in no order.
func (m *Monitor) Paths() []Path {
	all := make([]Path, 0, len(m.exits))
	for _, e := range m.exits {
		p := Path{Target: e.Target, Verdict: e.verdict, RTT: e.box.rtt, MTU: e.box.routeMTU, Loss: e.varied.loss()}
		p.NeverAnswered = (e.silent || e.box.unanswerable) && e.verdict == health.PathUnchecked
		// A core that checks source addresses may refuse every random flow.
		if p.Loss == 1 || e.varied.count == 0 {
			p.Loss = e.steady.loss()
		}
		found := e.box.mtu.found
		if found > 0 && found < p.MTU {
			p.MTU, p.Narrow = found, true
		}
		all = append(all, p)
	}
	return all
}

// Memory is what must outlast a restart, so that forgetting brings no exit back.
type Memory struct {
	// Answered and Answered6 list the boxes that have ever answered over IPv4 and over IPv6.
	Answered  []netip.Addr `json:"answered"`
	Answered6 []netip.Addr `json:"answered6"`
	// Down lists the exits that were down when last checked.
	Down []netip.Addr `json:"down"`
}

// Memory returns what to store.
func (m *Monitor) Memory() Memory {
	return Memory{sorted(m.answered4), sorted(m.answered6), sorted(m.down)}
}

// WasDown reports whether an exit was down when it was last checked.
func (m *Monitor) WasDown(exit netip.Addr) bool { return m.down[exit] }

// Forget drops the memory of an exit that cannot be checked any more.
func (m *Monitor) Forget(exit netip.Addr) { delete(m.down, exit) }

// answered returns the boxes that have ever answered in the family of a box.
func (m *Monitor) answered(b *farBox) map[netip.Addr]bool {
	if b.ipv6 {
		return m.answered6
	}
	return m.answered4
}

func sorted(set map[netip.Addr]bool) []netip.Addr {
	return slices.SortedFunc(maps.Keys(set), netip.Addr.Compare)
}

func setOf(list []netip.Addr) map[netip.Addr]bool {
	set := make(map[netip.Addr]bool, len(list))
	for _, address := range list {
		set[address] = true
	}
	return set
}

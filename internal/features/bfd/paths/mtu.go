package paths

import (
	"slices"
	"time"
)

const (
	// controlSize is the size of the small probe in every trial. If that is lost too,
	// the trial says nothing about sizes. It is padded, so the far box treats it as it treats the others.
	controlSize = 300
	// sizesPerTrial is how many sizes a trial spreads over the range that is in question.
	sizesPerTrial = 8
	// confirmations is how many trials in a row must fail one byte above the MTU.
	confirmations = 3
	// trialsPerRound bounds the large packets that a box sends.
	trialsPerRound = 4
	// verifyEvery is the least time between two looks at an MTU that seems right.
	verifyEvery = time.Second
)

// mtuSearch finds the MTU of the path to one box, by probes that must not be
// fragmented. It needs no ICMP from the core (RFC 8899).
//
// A trial sends several sizes on one flow. A search is a series of trials that
// narrows the gap between the largest size that passed and the smallest that did
// not. Most searches merely verify the present MTU, and end after one trial.
type mtuSearch struct {
	// found is 0 while the path carries all that the box's own route allows.
	found   int
	changed bool
	// narrowFlow is the flow on which found was measured. Among equal-cost routes, other flows may carry more.
	narrowFlow uint16
	// searches counts them, to take the different kinds in turn.
	searches int
	// due is the round of the next step.
	due int

	// The search under way, if limit is not 0.
	flow             uint16
	good, bad, limit int
	confirmed        int
	// tried has the sizes of the trial under way, and controlled is set once its small probe is answered.
	tried      []int
	controlled bool
}

func (m *Monitor) searchMTUs(issue func(e *exit, flow uint16, size int, h *history)) {
	trials := 0
	for range m.boxes {
		if m.Fabric || trials == trialsPerRound {
			return
		}
		m.nextSearch = (m.nextSearch + 1) % len(m.boxes)
		b := m.boxes[m.nextSearch]
		i := slices.IndexFunc(b.exits, func(e *exit) bool { return e.hits > 0 && !e.reportedDown })
		if i < 0 || b.unanswerable || m.round < b.mtu.due || b.routeMTU <= controlSize {
			continue
		}
		e := b.exits[i]
		sizes := b.mtu.step(b.routeMTU, e.flow)
		b.mtu.due = m.round + 1 + m.lag(b)
		if sizes == nil {
			b.mtu.due += int(verifyEvery / m.Interval)
			continue
		}
		trials++
		for _, size := range append(sizes, controlSize) {
			issue(e, b.mtu.flow, size, nil)
		}
	}
}

func (s *mtuSearch) answered(p Probe) {
	if s.limit != 0 && p.Flow == s.flow {
		s.controlled, s.good = true, max(s.good, p.Size)
	}
}

func (s *mtuSearch) takeChange() (changed bool) {
	changed, s.changed = s.changed, false
	return changed
}

// step ends the last trial and returns the sizes of the next, or none if the
// search is over. The ceiling is the MTU of the box's own route.
func (s *mtuSearch) step(ceiling int, workingFlow uint16) []int {
	switch {
	case s.limit == 0:
		s.start(ceiling, workingFlow)
	case !s.controlled:
		if s.flow == s.narrowFlow {
			s.narrowFlow = workingFlow
		}
		s.limit = 0
		return nil
	case s.conclude():
		s.finish(ceiling)
		return nil
	default:
		// The limit is always tried, so that losses on a congested link cannot pass for an MTU.
		s.tried = []int{s.good + 1, s.limit}
		for i := 1; i <= sizesPerTrial; i++ {
			s.tried = append(s.tried, s.good+max((s.bad-s.good)*i/sizesPerTrial, 1))
		}
		slices.Sort(s.tried)
		s.tried = slices.Compact(s.tried)
	}
	s.controlled = false
	return slices.Clip(s.tried)
}

// start verifies the MTU on the box's own flow or on another, in turn. On a narrow
// path, every third search asks instead whether it has become wider.
func (s *mtuSearch) start(ceiling int, workingFlow uint16) {
	s.searches++
	s.flow, s.good, s.limit, s.confirmed = 0, controlSize, ceiling, 0
	if s.searches%2 == 0 {
		s.flow = workingFlow
	}
	narrow := s.found != 0 && s.found < ceiling
	if narrow && s.searches%3 == 0 {
		// One failure is enough to leave the MTU as it is.
		s.flow, s.good, s.bad, s.confirmed = s.narrowFlow, s.found, s.found+1, confirmations-1
		s.tried = []int{s.bad}
		return
	}
	if narrow {
		s.limit = s.found
	}
	s.bad, s.tried = s.limit, []int{s.limit}
}

// conclude takes in the trial's losses, and reports whether the MTU is known.
func (s *mtuSearch) conclude() bool {
	if s.good >= s.limit {
		return true
	}
	before := s.bad
	s.bad = s.limit
	i := slices.IndexFunc(s.tried, func(size int) bool { return size > s.good })
	if i >= 0 {
		s.bad = s.tried[i]
	}
	oneByteApart := s.bad-s.good == 1
	if oneByteApart && s.bad == before {
		s.confirmed++
	} else {
		s.confirmed = 0
	}
	return s.confirmed >= confirmations
}

func (s *mtuSearch) finish(ceiling int) {
	found := s.good
	if found >= ceiling {
		found = 0
	}
	if found != s.found {
		s.found, s.narrowFlow, s.changed = found, s.flow, true
	}
	s.limit = 0
}

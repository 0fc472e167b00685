// Package paths decides which path checks a box sends, and what their answers
// mean. It does no I/O, and counts rounds instead of reading a clock, so a
// process that was kept waiting blames no path for that.
package paths

import (
	"cmp"
	cryptorand "crypto/rand"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/check"
	"github.com/asnfwd/asnfwd/internal/health"
)

const (
	// checksPerRound is shared among the far boxes, each of which gets at least
	// one. A box with more exits than its share has them checked in turn.
	checksPerRound = 32
	// When a whole box has missed a round, this many of its exits are checked at once.
	checksInDoubt = 16
	// A check that is in doubt is sent this many times, so that the loss on a
	// saturated link is not taken for a failure.
	repeatsInDoubt = 8
)

// Target is an exit behind another box.
type Target struct {
	Exit, Locator netip.Addr
	// Box tells the far boxes apart.
	Box netip.Addr
}

// Probe is a check to send.
type Probe struct {
	Nonce   uint64
	Locator netip.Addr
	// Flow picks the flow hash. Flow 0 is sent from the box's own address.
	Flow uint16
	// Size is the size that the packet is padded to, once translated, or 0.
	Size int
}

// Options are the monitor's settings.
type Options struct {
	Interval time.Duration
	// Multiplier is how many rounds in a row take a path down, or bring it back.
	Multiplier int
	// Fabric says that the core is a fabric. That knows each path's MTU, and may
	// keep two boxes apart on purpose.
	Fabric bool
}

// Monitor follows the paths from one box to the others.
type Monitor struct {
	Options
	exits map[netip.Addr]*exit
	boxes []*farBox
	round int
	// waiting has the probes that may still be answered, and sent has their nonces, oldest first.
	waiting map[uint64]*probe
	sent    []uint64
	// answered has the boxes that have ever answered, also before a restart.
	answered map[netip.Addr]bool
	// down has the exits that were down when they were last checked, before a
	// restart or before they left the table.
	down map[netip.Addr]bool
	// nextSearch is the box whose MTU is to be verified next.
	nextSearch int
	random     *rand.Rand
}

// farBox is another box, in one address family.
type farBox struct {
	id    netip.Addr
	exits []*exit
	// turn is the exit to check next.
	turn   int
	misses int
	rtt    time.Duration
	// flow is the flow that was answered last.
	flow uint16
	// routeMTU is the most that the path can carry, as far as this box's own route says.
	routeMTU int
	mtu      mtuSearch
}

type exit struct {
	Target
	box *farBox
	// misses and hits count the rounds in a row in which it was checked, without an answer and with one.
	misses, hits int
	// asked is set from a check until its round is judged, and heard by any answer.
	asked, heard bool
	// silent is set while the checks fail, and reportedDown while its box says that it is down.
	silent, reportedDown bool
	// steady has the outcomes on the flow that is known to work, and varied those on random flows.
	steady, varied history
	verdict        health.Path
}

type probe struct {
	Probe
	exit     *exit
	round    int
	sentAt   time.Time
	answered bool
	// history gets the outcome, if the probe counts toward the loss.
	history *history
}

// New returns a monitor with no targets. It takes what Memory returned in an earlier process.
func New(o Options, memory Memory) *Monitor {
	m := &Monitor{Options: o, exits: map[netip.Addr]*exit{}, waiting: map[uint64]*probe{}, answered: map[netip.Addr]bool{}, down: map[netip.Addr]bool{}}
	var seed [32]byte
	_, _ = cryptorand.Read(seed[:]) // It never fails.
	m.random = rand.New(rand.NewChaCha8(seed))
	for _, box := range memory.Answered {
		m.answered[box] = true
	}
	for _, address := range memory.Down {
		m.down[address] = true
	}
	return m
}

// SetTargets sets the exits to check, and keeps what is known of each.
func (m *Monitor) SetTargets(targets []Target) {
	type key struct {
		id   netip.Addr
		ipv6 bool
	}
	known, boxes := map[key]*farBox{}, map[key]*farBox{}
	for _, b := range m.boxes {
		known[key{b.id, b.exits[0].Exit.Is6()}] = b
	}
	before := m.exits
	m.exits, m.boxes = make(map[netip.Addr]*exit, len(targets)), nil
	for _, t := range targets {
		k := key{t.Box, t.Exit.Is6()}
		if boxes[k] == nil {
			boxes[k] = known[k]
			if boxes[k] == nil {
				boxes[k] = &farBox{id: t.Box}
			}
			boxes[k].exits = nil
			m.boxes = append(m.boxes, boxes[k])
		}
		e := before[t.Exit]
		if e == nil {
			e = &exit{silent: m.down[t.Exit]}
		}
		e.Target, e.box = t, boxes[k]
		e.verdict = m.verdict(e)
		m.exits[t.Exit], e.box.exits = e, append(e.box.exits, e)
	}
}

// Idle reports whether there is nothing to check.
func (m *Monitor) Idle() bool { return len(m.boxes) == 0 }

// Send starts a round, and Judge ends it after time for the answers. routeMTU gives
// the MTU of the box's own route to a locator, or 0 if it has none.
func (m *Monitor) Send(now time.Time, routeMTU func(netip.Addr) int, send func(Probe)) {
	m.round++
	m.expire()
	issue := func(e *exit, flow uint16, size int, h *history) {
		p := &probe{Probe: Probe{m.random.Uint64(), e.Locator, flow, size}, exit: e, round: m.round, sentAt: now, history: h}
		m.waiting[p.Nonce], m.sent = p, append(m.sent, p.Nonce)
		send(p.Probe)
	}
	// With many boxes, only some in each round also get a check on a random flow.
	varyEvery := (len(m.boxes) + checksPerRound - 1) / checksPerRound
	for i, b := range m.boxes {
		for n, e := range m.due(b) {
			e.asked, b.routeMTU = true, cmp.Or(routeMTU(e.Locator), b.routeMTU)
			issue(e, b.flow, 0, &e.steady)
			if (m.round+i)%varyEvery == 0 {
				issue(e, m.randomFlow(), 0, &e.varied)
			}
			if n == 0 && e.misses > 0 && !e.silent {
				for range repeatsInDoubt / 2 {
					issue(e, b.flow, 0, nil)
					issue(e, m.randomFlow(), 0, nil)
				}
			}
		}
	}
	m.searchMTUs(issue)
}

// randomFlow draws from few flows, since a router that tracks connections keeps an entry for each.
func (m *Monitor) randomFlow() uint16 { return uint16(1 + m.random.IntN(255)) }

// due returns the exits of a box to check in this round: first those whose state
// may be about to change, and then the next in turn.
func (m *Monitor) due(b *farBox) (due []*exit) {
	for _, e := range b.exits {
		changing := e.misses > 0 && !e.silent || e.hits > 0 && e.silent
		if changing && len(due) < checksInDoubt {
			due = append(due, e)
		}
	}
	count, stride := max(checksPerRound/len(m.boxes), 1), 1
	if b.misses > 0 && b.misses < m.patience(b) {
		// Exits with neighboring addresses often fail together, so spread the checks.
		count = max(count, checksInDoubt)
		stride = max(len(b.exits)/count, 1)
	}
	for range min(count, len(b.exits)) {
		b.turn = (b.turn + stride) % len(b.exits)
		e := b.exits[b.turn]
		if !slices.Contains(due, e) {
			due = append(due, e)
		}
	}
	return due
}

// patience returns how many rounds without an answer take a box's path down. An
// answer from far away takes more than one round to arrive.
func (m *Monitor) patience(b *farBox) int { return m.Multiplier + int(b.rtt/m.Interval) }

// expire gives up on the probes that have waited for a second, or a few rounds if that is longer.
func (m *Monitor) expire() {
	rounds := max(int(time.Second/m.Interval), m.Multiplier)
	for len(m.sent) > 0 && m.waiting[m.sent[0]].round+rounds < m.round {
		p := m.waiting[m.sent[0]]
		if p.history != nil {
			p.history.add(p.answered)
		}
		delete(m.waiting, m.sent[0])
		m.sent = m.sent[1:]
	}
}

// Answer takes an answer, and reports whether it belongs to a check of ours.
func (m *Monitor) Answer(a check.Answer, arrived time.Time) bool {
	p := m.waiting[a.Nonce]
	if p == nil || p.answered {
		return false
	}
	p.answered = true
	e, b := p.exit, p.exit.box
	if p.Size > 0 {
		b.mtu.answered(p.Probe)
		return true
	}
	e.heard, b.flow, m.answered[b.id] = true, p.Flow, true
	// Smoothed as TCP does (RFC 6298).
	rtt := max(arrived.Sub(p.sentAt), 1)
	if b.rtt == 0 {
		b.rtt = rtt
	} else {
		b.rtt += (rtt - b.rtt) / 8
	}
	for _, other := range b.exits {
		other.reportedDown = slices.Contains(a.Down, check.Tag(other.Locator)) || other.reportedDown && a.Incomplete
	}
	e.reportedDown = !a.Up
	return true
}

// Judge ends a round, and reports whether any verdict or MTU has changed.
func (m *Monitor) Judge() (changed bool) {
	for _, b := range m.boxes {
		b.misses++
		for _, e := range b.exits {
			switch {
			case e.heard:
				b.misses, e.misses, e.hits = 0, 0, e.hits+1
				e.silent = e.silent && e.hits < m.Multiplier
			case e.asked:
				e.misses, e.hits = e.misses+1, 0
				e.silent = e.silent || e.misses >= m.patience(b)
			}
			e.asked, e.heard = false, false
		}
		for _, e := range b.exits {
			verdict := m.verdict(e)
			changed, e.verdict = changed || verdict != e.verdict, verdict
			if verdict == health.PathDown {
				m.down[e.Exit] = true
			} else {
				delete(m.down, e.Exit)
			}
		}
		changed = b.mtu.takeChange() || changed
	}
	return changed
}

func (m *Monitor) verdict(e *exit) health.Path {
	// If no box has ever answered, the fault is more likely here: a filter on the
	// answers, or a core that has no route back to this box.
	trusted := m.answered[e.box.id] || len(m.answered) > 0 && !m.Fabric
	switch {
	case !trusted:
		return health.PathUnchecked
	case e.silent || e.reportedDown || e.box.misses >= m.patience(e.box):
		return health.PathDown
	case e.box.rtt > 0:
		return health.PathUp
	}
	return health.PathUnchecked
}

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
	// NeverAnswered says that the checks fail, but that this is not held against the exit.
	NeverAnswered bool
}

// Paths returns a path for each target, in no order.
func (m *Monitor) Paths() []Path {
	all := make([]Path, 0, len(m.exits))
	for _, e := range m.exits {
		p := Path{Target: e.Target, Verdict: e.verdict, RTT: e.box.rtt, MTU: e.box.routeMTU, Loss: e.varied.loss(), NeverAnswered: e.silent && e.verdict == health.PathUnchecked}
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
	// Answered lists the boxes that have ever answered.
	Answered []netip.Addr `json:"answered"`
	// Down lists the exits that were down when last checked.
	Down []netip.Addr `json:"down"`
}

// Memory returns what to store.
func (m *Monitor) Memory() Memory {
	return Memory{slices.SortedFunc(maps.Keys(m.answered), netip.Addr.Compare), slices.SortedFunc(maps.Keys(m.down), netip.Addr.Compare)}
}

// WasDown reports whether an exit was down when it was last checked.
func (m *Monitor) WasDown(exit netip.Addr) bool { return m.down[exit] }

// Forget drops the memory of an exit that no box claims any more.
func (m *Monitor) Forget(exit netip.Addr) { delete(m.down, exit) }

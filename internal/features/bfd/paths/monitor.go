// Package paths decides which path checks a box sends, and what their answers
// mean. It does no I/O, and counts rounds instead of reading a clock, so a
// process that was kept waiting blames no path for that.
package paths

import (
	"cmp"
	cryptorand "crypto/rand"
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
	// assumedRTT stands in for the round trip to a box until that has answered.
	assumedRTT = 250 * time.Millisecond
)

// Target is an exit behind another box.
type Target struct {
	Exit, Locator netip.Addr
	// Box tells the far boxes apart.
	Box netip.Addr
	// Shared says that the exit is behind other boxes too, any of which may get its checks.
	Shared bool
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

// AnswerWait returns how long a round waits for its answers before it is judged.
// Later ones count for the next round.
func (o Options) AnswerWait() time.Duration { return min(o.Interval, 100*time.Millisecond) }

// Monitor follows the paths from one box to the others.
type Monitor struct {
	Options
	exits map[netip.Addr]*exit
	boxes []*farBox
	round int
	// waiting has the probes that may still be answered, and sent has their nonces, oldest first.
	waiting map[uint64]*probe
	sent    []uint64
	// answered4 and answered6 have the boxes that have ever answered in each family,
	// also before a restart.
	answered4, answered6 map[netip.Addr]bool
	// down has the exits that were down when they were last checked, before a
	// restart or before they left the table.
	down map[netip.Addr]bool
	// nextSearch is the box whose MTU is to be verified next.
	nextSearch int
	random     *rand.Rand
}

type boxKey struct {
	id           netip.Addr
	ipv6, shared bool
}

// farBox is another box, in one address family. The exits that it shares with
// other boxes make a second farBox, since they do not share its fate.
type farBox struct {
	boxKey
	exits []*exit
	// turn is the exit to check next.
	turn   int
	misses int
	rtt    time.Duration
	// firstAnswered is the round of the first check that it answered.
	firstAnswered int
	// heard is set by any answer, until the round is judged.
	heard bool
	// unanswerable is set while our box has no address that an answer could be sent to.
	unanswerable bool
	// routeMTU is the most that the path can carry, as far as this box's own route says.
	routeMTU int
	mtu      mtuSearch
}

type exit struct {
	Target
	box *farBox
	// flow is the flow that was answered last, or 0 after a miss. Routers hash the
	// locator too, so a flow that works for one exit may not work for the next.
	flow uint16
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
	m := &Monitor{Options: o, exits: map[netip.Addr]*exit{}, waiting: map[uint64]*probe{}}
	m.answered4, m.answered6, m.down = setOf(memory.Answered), setOf(memory.Answered6), setOf(memory.Down)
	var seed [32]byte
	_, _ = cryptorand.Read(seed[:]) // It never fails.
	m.random = rand.New(rand.NewChaCha8(seed))
	return m
}

// SetTargets sets the exits to check, and keeps what is known of each.
func (m *Monitor) SetTargets(targets []Target) {
	known, boxes := map[boxKey]*farBox{}, map[boxKey]*farBox{}
	for _, b := range m.boxes {
		known[b.boxKey] = b
	}
	before := m.exits
	m.exits, m.boxes = make(map[netip.Addr]*exit, len(targets)), nil
	for _, t := range targets {
		k := boxKey{t.Box, t.Exit.Is6(), t.Shared}
		if boxes[k] == nil {
			boxes[k] = known[k]
			if boxes[k] == nil {
				boxes[k] = &farBox{boxKey: k}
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

// Route describes the box's own route to a locator. The MTU is 0 if there is none.
// unanswerable says that there is one, but no address that an answer could be sent to.
type Route func(locator netip.Addr) (mtu int, unanswerable bool)

// Send starts a round, and Judge ends it after time for the answers.
func (m *Monitor) Send(now time.Time, route Route, send func(Probe)) {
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
			mtu, unanswerable := route(e.Locator)
			b.routeMTU, b.unanswerable = cmp.Or(mtu, b.routeMTU), unanswerable
			if unanswerable {
				break
			}
			e.asked = true
			issue(e, e.flow, 0, &e.steady)
			if (m.round+i)%varyEvery == 0 {
				issue(e, m.randomFlow(), 0, &e.varied)
			}
			// While the whole box is silent, the repeats to one of its exits are enough.
			if e.misses > m.lag(b) && !e.silent && (n == 0 || b.misses == 0) {
				for range repeatsInDoubt / 2 {
					issue(e, e.flow, 0, nil)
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

// lag returns how many rounds are judged before a box's answer can have arrived.
func (m *Monitor) lag(b *farBox) int {
	return int((cmp.Or(b.rtt, assumedRTT) + m.Interval - m.AnswerWait()) / m.Interval)
}

// patience returns how many rounds without an answer take a box's path down.
func (m *Monitor) patience(b *farBox) int { return m.Multiplier + m.lag(b) }

// expire gives up on the probes that have waited for a second, or a few rounds if that is longer.
func (m *Monitor) expire() {
	rounds := max(int(time.Second/m.Interval), m.Multiplier)
	for len(m.sent) > 0 && m.waiting[m.sent[0]].round+rounds < m.round {
		p := m.waiting[m.sent[0]]
		if p.history != nil && p.round >= p.exit.box.firstAnswered {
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
	b.heard, m.answered(b)[b.id] = true, true
	// Smoothed as TCP does (RFC 6298).
	rtt := max(arrived.Sub(p.sentAt), 1)
	if b.rtt == 0 {
		// Until now the core may not have had the locators, which is no loss on the path.
		b.rtt, b.firstAnswered = rtt, p.round
		for _, other := range b.exits {
			other.steady, other.varied = history{}, history{}
		}
	} else {
		b.rtt += (rtt - b.rtt) / 8
	}
	if b.shared {
		// One box cannot speak for another. The exit is up while any flow reaches a box that has it.
		if a.Up {
			e.heard, e.flow, e.reportedDown = true, p.Flow, false
		}
		return true
	}
	for _, other := range b.exits {
		other.reportedDown = slices.Contains(a.Down, check.Tag(other.Locator)) || other.reportedDown && a.Incomplete
	}
	e.heard, e.flow, e.reportedDown = true, p.Flow, !a.Up
	return true
}

// Judge ends a round, and reports whether any verdict or MTU has changed.
func (m *Monitor) Judge() (changed bool) {
	for _, b := range m.boxes {
		if b.heard {
			b.misses, b.heard = 0, false
		} else if !b.unanswerable {
			b.misses++
		}
		for _, e := range b.exits {
			switch {
			case e.heard:
				e.misses, e.hits = 0, e.hits+1
				e.silent = e.silent && e.hits < m.Multiplier
			case e.asked:
				// The core may have begun to refuse the source addresses of the other flows.
				e.misses, e.hits, e.flow = e.misses+1, 0, 0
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
	// If no box has ever answered in this family, the fault is more likely here: a
	// filter on the answers, or a core that has no route back to this box.
	answered := m.answered(e.box)
	trusted := answered[e.box.id] || len(answered) > 0 && !m.Fabric
	switch {
	case !trusted:
		return health.PathUnchecked
	case e.silent || e.reportedDown || e.box.misses >= m.patience(e.box):
		return health.PathDown
	case e.box.rtt > 0 && !e.box.unanswerable:
		return health.PathUp
	}
	return health.PathUnchecked
}

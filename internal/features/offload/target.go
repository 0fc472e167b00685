package offload

import (
	"cmp"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/features/offload/demand"
	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
	"github.com/asnfwd/asnfwd/internal/features/offload/schedule"
	"github.com/asnfwd/asnfwd/internal/features/offload/view"
)

// stepSize is how many routes one turn of the loop checks or sends.
const stepSize = 256

type targetKey struct {
	router netip.Addr
	family wire.Family
}

// target is one address family of one router. It belongs to the loop.
type target struct {
	targetKey
	familySettings
	isFeed bool

	bgp    *speaker.Family
	table  *fib.Table
	view   *view.View
	limits view.Limits

	// out is nil while there is no session. schedule is nil also until our table is
	// whole, and kept then has the routes that the router may still hold.
	out      *output
	schedule *schedule.Schedule
	kept     routesByExit
	routerID uint32
	resuming bool
	// unchecked are the routes to check after a change that may affect any of them.
	unchecked []netip.Prefix

	// sampled is what the boxes have seen in this interval, or nil.
	sampled    *demand.Tally
	boxSamples uint64

	hiding  hiding
	orphans map[int64]*orphan // by the serial of their announcement

	// changes counts the batches sent. reviseSoon asks for a choice of routes before
	// the interval is over.
	changes              uint64
	reviseSoon, received bool
	traffic              traffic
}

// traffic is what the worker has found out.
type traffic struct {
	share, boxBitsPerSecond float64
}

func newTarget(key targetKey, bgp *speaker.Family, table *fib.Table) *target {
	return &target{targetKey: key, bgp: bgp, table: table, view: view.New(table, view.Limits{}), orphans: map[int64]*orphan{}}
}

// configure keeps the box's address of a family that has been turned off, since
// its routes need that while they are withdrawn.
func (t *target) configure(s familySettings, isFeed bool) {
	if s.Budget == 0 {
		s.Box, s.Exits = t.Box, t.Exits
	}
	moved := s.Box != t.Box
	t.reviseSoon = t.reviseSoon || s.Budget != t.Budget
	t.familySettings, t.isFeed = s, isFeed
	t.hiding.forgive()
	if t.schedule == nil {
		return
	}
	t.schedule.SetBudget(s.Budget)
	if moved {
		for _, r := range t.schedule.Routes() {
			if t.out.own[r.Prefix].IsValid() {
				t.out.set(t.out.own, r.Prefix, t.nextHop(r.Hop))
			}
		}
	}
}

// setLimits has all routes checked if the limits differ, or if the steering does.
func (t *target) setLimits(l view.Limits, steered bool) {
	if !steered && reflect.DeepEqual(l, t.limits) {
		return
	}
	known := map[netip.Prefix]bool{}
	for _, p := range slices.Concat(t.limits.Native, t.limits.Filtered) {
		known[p] = true
	}
	t.limits = l
	t.view.SetLimits(l)
	// A new link or filter gets a hole, before the check would take its whole aggregate
	// to the box. Wide ones are left to the check, which spreads its work.
	for _, p := range slices.Concat(l.Native, l.Filtered) {
		if t.schedule != nil && !known[p] && t.view.Serves(p) && p.Bits() >= 16 {
			t.schedule.Repair(p)
		}
	}
	t.checkAll()
}

// checkAll starts with the routes whose exit is down or drained.
func (t *target) checkAll() {
	if t.schedule == nil {
		return
	}
	steering, _ := t.table.Steering()
	var urgent, others []netip.Prefix
	for _, r := range t.schedule.Routes() {
		exit := t.view.Address(r.Hop)
		if steering.Drained[exit] || slices.Contains(t.limits.Avoided, exit) {
			urgent = append(urgent, r.Prefix)
		} else {
			others = append(others, r.Prefix)
		}
	}
	t.unchecked = slices.Concat(urgent, others)
}

func (t *target) routeChanged(r fib.Route) {
	t.view.Changed(r)
	if t.schedule != nil {
		t.schedule.Repair(r.Prefix)
	}
	for _, o := range t.orphans {
		o.routeChanged(r)
	}
}

func (t *target) nextHop(h optimizer.Hop) netip.Addr { return cmp.Or(t.view.Address(h), t.Box) }

// lacksAddPath reports whether our routes would make the router withdraw its own.
func (t *target) lacksAddPath() bool {
	return t.isFeed && t.out != nil && !t.out.session.Session().SendIDs.Has(t.family)
}

// room returns how many routes the optimizer may choose.
func (t *target) room() int {
	if t.lacksAddPath() || t.hiding.suspended() {
		return 0
	}
	return t.Budget - schedule.Reserve(t.Budget)
}

func (t *target) routes() routesByExit {
	if t.schedule == nil {
		return t.kept
	}
	return groupByExit(t.view, t.schedule.Routes())
}

func (t *target) len() int {
	if t.schedule == nil {
		return t.kept.count()
	}
	return t.schedule.Len()
}

// finished reports whether there is nothing left to do for the router.
func (t *target) finished() bool {
	return t.Budget == 0 && len(t.orphans) == 0 && (t.schedule == nil || t.schedule.Len() == 0 && t.schedule.Idle() && len(t.out.overrides) == 0)
}

// close lets End-of-RIB go, in case offload was turned off before it could start.
func (t *target) close() {
	t.followSession()
	if t.out != nil {
		t.out.session.HoldEndOfRIB(false)
	}
}

// followSession starts over with each session. The router may have kept the routes
// of the last one, so they are announced again before it gets End-of-RIB.
func (t *target) followSession() {
	session := t.bgp.Direct(t.router)
	if t.out != nil && t.out.session != session {
		t.kept = t.routes()
		t.out, t.schedule, t.unchecked, t.hiding = nil, nil, nil, hiding{}
	}
	if session == nil {
		return
	}
	if t.out == nil {
		t.out, t.routerID, t.resuming, t.received = newOutput(session), session.Session().RouterID, true, false
		session.HoldEndOfRIB(true)
	}
	if t.schedule == nil && session.Open() {
		if t.room() == 0 || t.kept.count() > t.Budget {
			t.kept = nil
		}
		t.schedule, t.kept = schedule.Resume(t.view, t.Budget, t.kept.numbered(t.view)), nil
		t.changes++
		t.checkAll()
	}
	if !t.received && session.Received() {
		// Aggregates went to the box while the router's own paths were missing.
		t.received, t.reviseSoon = true, true
	}
}

// step does a bounded amount of work, and reports whether there is more.
func (t *target) step(now time.Time) (more bool) {
	t.followSession()
	if t.schedule == nil {
		return false
	}
	batch := t.out.installed(now)
	if batch != 0 {
		t.schedule.Installed(batch)
	}
	n := min(len(t.unchecked), stepSize)
	for _, p := range t.unchecked[:n] {
		t.schedule.Recheck(p)
	}
	t.unchecked = t.unchecked[n:]
	more = len(t.unchecked) > 0 || t.schedule.Advance(stepSize)
	t.send(now)
	more = t.stepOrphans() || more
	if t.resuming && !more && t.schedule.Resumed() {
		t.resuming = false
		t.out.session.HoldEndOfRIB(false)
	}
	return more
}

func (t *target) send(now time.Time) {
	changes, batch := t.schedule.Take()
	if len(changes) == 0 {
		return
	}
	for _, c := range changes {
		if c.Withdrawn {
			t.out.set(t.out.own, c.Prefix, netip.Addr{})
			continue
		}
		t.out.set(t.out.own, c.Prefix, t.nextHop(c.Hop))
		if t.isFeed {
			t.hiding.announced(t.out.session, c.Prefix, now)
		}
	}
	t.out.sent(batch, len(changes))
	t.changes++
}

func (t *target) tick(now time.Time) {
	if t.schedule == nil {
		return
	}
	before := t.hiding.suspended()
	t.hiding.tick(t.out.session, t.out.own, now)
	t.reviseSoon = t.reviseSoon || before != t.hiding.suspended()
}

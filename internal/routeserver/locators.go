package routeserver

import (
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/fib"
)

// BGP has no acknowledgement, so make-before-break is done with timers: the core
// gets a locator before the boxes use it, and keeps it after they have stopped.
const (
	// step is how much earlier the core gets a new exit locator than the boxes do.
	// Meanwhile the boxes are sent no prefixes. maxPause bounds a run of such pauses.
	step     = 300 * time.Millisecond
	maxPause = 5 * step
	// slack allows for the wait until the next tick.
	slack = 150 * time.Millisecond
	// settle is how much earlier the core gets an origin locator. It can be long,
	// because boxes use the exit locator meanwhile. perRoute is added for each locator
	// that the core has yet to install, up to maxSettle.
	settle    = time.Second
	perRoute  = 100 * time.Microsecond
	maxSettle = 10 * time.Second
	// linger is how long the core keeps a locator after it is withdrawn from the boxes.
	linger = 1500 * time.Millisecond
	// exitLinger is how long the boxes keep the locator of an exit that has no prefixes left.
	exitLinger = 3 * time.Second
)

// audience announces locators to the core routers and to the boxes.
type audience interface {
	TellCore(r fib.LocatorRoute, changed time.Time)
	TellBoxes(fib.LocatorRoute)
	PauseBoxes(until time.Time)
}

// locators passes the table's core changes on, in an order that loses no packet.
type locators struct {
	to    audience
	table *fib.Table
	rng   fib.Range
	limit int

	// inCore has the locators that are announced to the core. leaving has those of
	// them that only wait to be withdrawn.
	inCore  map[netip.Addr]*fib.LocatorRoute
	leaving map[netip.Addr]bool
	plans   map[netip.Addr]plan
	// plain saves memory: all ordinary locators of one exit share this value in inCore.
	plain map[netip.Addr]*fib.LocatorRoute

	busyUntil              time.Time
	pauseStart, pauseUntil time.Time
}

// plan is the steps that remain for one locator; the first is due at a time.
type plan struct {
	due   time.Time
	steps []planStep
}

type planStep struct {
	after time.Duration // since the step before
	core  bool
	route fib.LocatorRoute
}

func newLocators(to audience, table *fib.Table, rng fib.Range) *locators {
	return &locators{
		to: to, table: table, rng: rng,
		plain:  map[netip.Addr]*fib.LocatorRoute{},
		inCore: map[netip.Addr]*fib.LocatorRoute{}, leaving: map[netip.Addr]bool{}, plans: map[netip.Addr]plan{},
	}
}

// publish announces the first locators to the core and the boxes at once. No delay
// is needed, because no session has been sent anything yet.
func (l *locators) publish(changes []fib.LocatorRoute, now time.Time) {
	l.inCore = make(map[netip.Addr]*fib.LocatorRoute, len(changes))
	for _, r := range changes {
		l.tellAll(r, now)
	}
}

func (l *locators) tellAll(r fib.LocatorRoute, now time.Time) {
	l.tell(planStep{core: true, route: r}, now)
	l.tell(planStep{route: r}, now)
}

// change schedules each change. Withdrawals go first, so that they can
// make room under max_routes.
func (l *locators) change(changes []fib.LocatorRoute, now time.Time) {
	for _, r := range changes {
		if !r.Exit.IsValid() {
			l.withdraw(r, now)
		}
	}
	for _, r := range changes {
		if r.Exit.IsValid() {
			l.announce(r, now)
		}
	}
	l.makeRoom(0)
}

func (l *locators) servesExit(r fib.LocatorRoute) bool {
	return r.Set == nil && l.rng.IsExit(r.Locator) || len(r.StandsFor) > 0
}

// told returns a locator's route as the core has it.
func (l *locators) told(locator netip.Addr) (r fib.LocatorRoute, ok bool) {
	if shared, found := l.inCore[locator]; found {
		r, ok = *shared, true
	}
	r.Locator = locator
	return r, ok
}

func (l *locators) share(r fib.LocatorRoute) *fib.LocatorRoute {
	const maxShared = 1 << 14
	if r.Set != nil || len(r.StandsFor) > 0 {
		return new(r)
	}
	if l.plain[r.Exit] == nil {
		if len(l.plain) >= maxShared {
			clear(l.plain)
		}
		l.plain[r.Exit] = &fib.LocatorRoute{Exit: r.Exit}
	}
	return l.plain[r.Exit]
}

func (l *locators) withdraw(gone fib.LocatorRoute, now time.Time) {
	var wait time.Duration
	if old, ok := l.told(gone.Locator); ok {
		l.leaving[gone.Locator] = true
		if l.servesExit(old) {
			wait = exitLinger
		}
	}
	l.start(now, planStep{wait, false, gone}, planStep{linger, true, gone})
}

func (l *locators) announce(r fib.LocatorRoute, now time.Time) {
	delete(l.leaving, r.Locator)
	old, known := l.told(r.Locator)
	gone := fib.LocatorRoute{Locator: r.Locator}
	switch {
	case r.Set != nil || old.Set != nil:
		l.announceSet(old, r, now)
	case known && l.table.Announced(r.Locator) && (old.Exit == r.Exit || len(r.StandsFor) > 0):
		l.start(now, planStep{0, true, r}, planStep{0, false, r})
	case !l.servesExit(r):
		backlog := min(max(l.busyUntil.Sub(now), 0)+perRoute, maxSettle)
		l.busyUntil = now.Add(backlog)
		l.start(now, planStep{0, false, gone}, planStep{0, true, r}, planStep{settle + backlog, false, r})
	case !known || old.Exit == r.Exit:
		l.start(now, planStep{0, true, r}, planStep{step, false, r})
		l.pause(now, step+slack)
	case l.table.ExitLocator(r.Exit).IsValid():
		// A collision has ended. The remaining exit has another locator to use
		// meanwhile, so the exit that has gone is given time to lose its prefixes.
		l.start(now, planStep{exitLinger - 4*step, false, gone}, planStep{step, true, r}, planStep{step, false, r})
	case !l.table.Offered(old.Exit):
		// One exit replaces another that it would have collided with. There is
		// no second locator to bridge the change, so it is made at once.
		l.start(now, planStep{0, true, r}, planStep{0, false, r})
	default:
		// A collision has begun: the locator's old exit must have its new one first.
		l.start(now, planStep{step, false, gone}, planStep{step, true, r}, planStep{step, false, r})
		l.pause(now, 3*(step+slack))
	}
}

// announceSet changes a locator that stands, or stood, for a set of exits. While
// only some routers have the change, a packet could loop between them, so no box
// uses the locator meanwhile.
func (l *locators) announceSet(old, r fib.LocatorRoute, now time.Time) {
	closed := fib.LocatorRoute{Locator: r.Locator}
	same := old.Set != nil && r.Set != nil && slices.Equal(old.Set.Members, r.Set.Members)
	if same && l.table.Announced(r.Locator) {
		// Boxes keep the set, and so go on delivering to their own members.
		closed.Exit, closed.Set = r.Exit, &fib.Set{Members: r.Set.Members}
	}
	switch {
	case !old.Exit.IsValid() || same && slices.Equal(old.Set.Paths, r.Set.Paths):
		l.start(now, planStep{0, true, r}, planStep{settle, false, r})
	case r.Set == nil:
		// A new exit takes the locator from the set, and the exit's prefixes are waiting.
		l.start(now, planStep{0, false, closed}, planStep{step, true, r}, planStep{step, false, r})
		l.pause(now, 2*(step+slack))
	case old.Set == nil:
		l.start(now, planStep{exitLinger, false, closed}, planStep{linger, true, r}, planStep{settle, false, r})
	default:
		l.start(now, planStep{0, false, closed}, planStep{step, true, r}, planStep{settle, false, r})
	}
}

func (l *locators) pause(now time.Time, length time.Duration) {
	// However many exits appear, prefixes are sent between runs of pauses.
	if now.Sub(l.pauseUntil) > slack {
		l.pauseStart = now
	}
	until := l.pauseStart.Add(min(now.Sub(l.pauseStart)+length, maxPause))
	if until.After(l.pauseUntil) {
		l.pauseUntil = until
		l.to.PauseBoxes(until)
	}
}

// start replaces whatever was planned for a locator.
func (l *locators) start(now time.Time, steps ...planStep) {
	l.advance(plan{now.Add(steps[0].after), steps}, now)
}

func (l *locators) advance(p plan, now time.Time) {
	locator := p.steps[0].route.Locator
	for !now.Before(p.due) {
		l.tell(p.steps[0], now)
		p.steps = p.steps[1:]
		if len(p.steps) == 0 {
			delete(l.plans, locator)
			return
		}
		p.due = now.Add(p.steps[0].after)
	}
	l.plans[locator] = p
}

func (l *locators) tick(now time.Time) {
	for _, p := range l.plans {
		if !now.Before(p.due) {
			l.advance(p, now)
		}
	}
}

func (l *locators) tell(s planStep, now time.Time) {
	r := s.route
	if !s.core {
		l.to.TellBoxes(r)
		l.table.SetLocator(r)
		return
	}
	if !r.Exit.IsValid() {
		delete(l.inCore, r.Locator)
		delete(l.leaving, r.Locator)
	} else {
		if _, known := l.inCore[r.Locator]; !known {
			l.makeRoom(1)
		}
		l.inCore[r.Locator] = l.share(r)
	}
	l.to.TellCore(r, now)
}

// makeRoom withdraws lingering locators early if max_routes demands it. Origin
// locators go first, because the core's default route still carries their packets.
func (l *locators) makeRoom(wanted int) {
	for _, exits := range []bool{false, true} {
		for locator := range l.leaving {
			if l.limit == 0 || len(l.inCore)+wanted <= l.limit {
				return
			}
			r, _ := l.told(locator)
			if l.servesExit(r) == exits {
				delete(l.plans, locator)
				l.tellAll(fib.LocatorRoute{Locator: locator}, time.Time{})
			}
		}
	}
}

package health

import (
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"time"
)

// holdDown is how long an exit that has lost its box stays down after its last
// route is withdrawn. If it were forgotten at once, a flap of its feed would bring it back.
const holdDown = 24 * time.Hour

// box is what one box last told a route server.
type box struct {
	exits map[netip.Addr]bool
	// lost is set when the box falls silent, until it reports again.
	lost bool
	// checks is nil unless the box checks its paths.
	checks *Checks
}

// Checks is what a box's path checks say. Exits that it does not list are up.
type Checks struct {
	Down      []netip.Addr `json:"down"`
	Unchecked []netip.Addr `json:"unchecked"`
}

// Checks returns what to tell the route servers about this daemon's path checks.
func (j *Judge) Checks() (c Checks) {
	for _, exit := range slices.SortedFunc(maps.Keys(j.paths), netip.Addr.Compare) {
		switch j.paths[exit] {
		case PathUp:
		case PathDown:
			c.Down = append(c.Down, exit)
		default:
			c.Unchecked = append(c.Unchecked, exit)
		}
	}
	return c
}

func (j *Judge) box(address netip.Addr) *box {
	if j.boxes == nil {
		j.boxes, j.remembered = map[netip.Addr]*box{}, map[netip.Addr]bool{}
	}
	if j.boxes[address] == nil {
		j.boxes[address] = &box{lost: true}
	}
	return j.boxes[address]
}

// HearBox takes a box's report: its own exits, and the exits of all boxes as it
// remembers them from a route server, each with whether it is up.
func (j *Judge) HearBox(address netip.Addr, exits, remembered map[netip.Addr]bool) {
	b := j.box(address)
	if b.lost || !maps.Equal(b.exits, exits) {
		b.exits, b.lost = exits, false
		j.revision++
	}
	for exit, up := range remembered {
		if _, known := j.known[exit]; !known {
			j.remembered[exit] = up
		}
	}
}

// HearChecks takes what a box's path checks say, or nil if it makes none.
func (j *Judge) HearChecks(address netip.Addr, c *Checks) {
	b := j.box(address)
	if !reflect.DeepEqual(b.checks, c) {
		b.checks = c
		j.revision++
	}
}

// LoseBox notes that a box must be assumed to have stopped forwarding.
func (j *Judge) LoseBox(address netip.Addr) {
	b := j.boxes[address]
	if b != nil && !b.lost {
		b.lost = true
		j.revision++
	}
}

// RemoveBox forgets a box that is no longer a neighbor. Its exits stay down until another box has them.
func (j *Judge) RemoveBox(address netip.Addr) {
	delete(j.boxes, address)
	j.revision++
}

// ExitsOf returns the exits that a box last reported, and whether the box is still heard.
func (j *Judge) ExitsOf(address netip.Addr) (exits []netip.Addr, heard bool) {
	b := j.boxes[address]
	if b == nil {
		return nil, false
	}
	return sorted(b.exits), !b.lost
}

// Routing is what a route server's BGP side contributes to a verdict.
type Routing struct {
	// Withdrawn lists the exits that went with a feed's session, or whose next hop does not resolve.
	Withdrawn []netip.Addr
	// Offered reports whether any route has the exit, and NeedsBox whether packets
	// can leave by it only if a box restores them.
	Offered, NeedsBox func(exit netip.Addr) bool
	// BoxesMissing says that some configured box has not reported since the route
	// server started, and Overdue that every living box has had the time to.
	BoxesMissing, Overdue bool
}

// Verdict is what a route server publishes.
type Verdict struct {
	// Exits has the exits that are known to be behind a box, and whether any box reaches each.
	Exits map[netip.Addr]bool
	// Down lists the exits that no box should use, in order.
	Down []netip.Addr
}

// Verdict judges every exit for the whole network.
func (j *Judge) Verdict(r Routing, now time.Time) Verdict {
	exits := map[netip.Addr]bool{}
	for _, b := range j.boxes {
		for exit, up := range b.exits {
			exits[exit] = exits[exit] || up && !b.lost
		}
	}
	j.addOrphans(exits, r, now)

	down := j.unreached()
	maps.Copy(down, j.bfd)
	maps.DeleteFunc(down, func(exit netip.Addr, _ bool) bool { return !r.Offered(exit) })
	for _, exit := range r.Withdrawn {
		down[exit] = true
	}
	for exit, up := range exits {
		if !up {
			down[exit] = true
		}
	}
	return Verdict{exits, sorted(down)}
}

// addOrphans adds the exits that were behind a box and that none claims now. They
// are down until one does: a box that has restarted may not know the exits behind
// a dead link, and one that this route server has never heard may be dead itself.
func (j *Judge) addOrphans(exits map[netip.Addr]bool, r Routing, now time.Time) {
	before := j.known
	j.known = make(map[netip.Addr]time.Time, len(exits))
	for exit := range exits {
		j.known[exit] = time.Time{}
	}
	orphan := func(exit netip.Addr, withdrawnSince time.Time) {
		_, claimed := exits[exit]
		switch {
		case claimed, r.Offered(exit) && !r.NeedsBox(exit):
			return
		case r.Offered(exit):
			withdrawnSince = time.Time{}
		case withdrawnSince.IsZero():
			withdrawnSince = now
		case now.Sub(withdrawnSince) > holdDown:
			return
		}
		exits[exit], j.known[exit] = false, withdrawnSince
	}
	for exit, since := range before {
		orphan(exit, since)
	}
	for exit, wasUp := range j.remembered {
		if wasUp && !r.Overdue {
			continue
		}
		delete(j.remembered, exit)
		if _, seen := before[exit]; r.BoxesMissing && !seen {
			orphan(exit, time.Time{})
		}
	}
}

// unreached returns the exits to which some box's checks fail, and no box's
// succeed. While any box reaches an exit, the others avoid it by themselves.
func (j *Judge) unreached() map[netip.Addr]bool {
	if j.unreachedAt != j.revision || j.lastUnreached == nil {
		j.lastUnreached, j.unreachedAt = j.findUnreached(), j.revision
	}
	return maps.Clone(j.lastUnreached)
}

func (j *Judge) findUnreached() map[netip.Addr]bool {
	checkers, unreached, notReaching := 0, map[netip.Addr]bool{}, map[netip.Addr]int{}
	for _, b := range j.boxes {
		if b.lost || b.checks == nil {
			continue
		}
		checkers++
		for exit := range b.exits {
			notReaching[exit]++ // A box does not check its own exits.
		}
		for i, exit := range slices.Concat(b.checks.Down, b.checks.Unchecked) {
			if _, own := b.exits[exit]; !own {
				notReaching[exit]++
				unreached[exit] = unreached[exit] || i < len(b.checks.Down)
			}
		}
	}
	maps.DeleteFunc(unreached, func(exit netip.Addr, down bool) bool { return !down || notReaching[exit] < checkers })
	return unreached
}

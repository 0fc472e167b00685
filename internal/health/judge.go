// Package health turns all that a daemon knows about an exit into its state. It
// does no I/O and reads no clock. docs/internals/health.md explains the rules.
//
// There are two kinds of evidence. A daemon observes some things itself: the
// exits behind its own box, its path checks and its BFD sessions. A route server
// is also told what each box observes, and publishes a verdict for the network.
package health

import (
	"maps"
	"net/netip"
	"slices"
	"time"
)

// Path is what a box's path checks say of an exit behind another box.
type Path string

// The verdicts of path checks. The zero Path counts as PathUnchecked.
const (
	PathUnchecked Path = "unchecked"
	PathUp        Path = "up"
	PathDown      Path = "down"
)

// Judge holds one daemon's evidence. The zero Judge has none, and is ready for use.
type Judge struct {
	// behind has the exits behind the daemon's own box, and whether each is up.
	behind map[netip.Addr]bool
	paths  map[netip.Addr]Path
	bfd    map[netip.Addr]bool
	// failed is worked out from those three.
	failed map[netip.Addr]bool
	// revision grows with every change of the evidence.
	revision int

	// The rest is a route server's.
	boxes map[netip.Addr]*box
	// known has the exits that were behind a box at the last verdict. For one that no
	// feed offers any more, it has the time since when.
	known map[netip.Addr]time.Time
	// remembered has the exits that boxes knew of before this route server did, and whether they were up.
	remembered map[netip.Addr]bool
	// lastUnreached is kept for one revision, because a verdict is asked for on every
	// tick, and the work of finding those exits grows with boxes times exits.
	lastUnreached map[netip.Addr]bool
	unreachedAt   int
}

// Revision returns a number that changes whenever the evidence does.
func (j *Judge) Revision() int { return j.revision }

// ObserveOwnExits takes the exits behind the daemon's own box, and whether each is up.
func (j *Judge) ObserveOwnExits(up map[netip.Addr]bool) { observe(j, &j.behind, up) }

// ObservePaths takes the verdicts of the daemon's own path checks.
func (j *Judge) ObservePaths(paths map[netip.Addr]Path) { observe(j, &j.paths, paths) }

// ObserveBFD takes the peers whose BFD sessions have failed.
func (j *Judge) ObserveBFD(failed map[netip.Addr]bool) { observe(j, &j.bfd, failed) }

func observe[V comparable](j *Judge, evidence *map[netip.Addr]V, next map[netip.Addr]V) {
	if maps.Equal(*evidence, next) {
		return
	}
	*evidence = next
	j.revision++
	j.failed = map[netip.Addr]bool{}
	maps.Copy(j.failed, j.bfd)
	for exit, up := range j.behind {
		j.failed[exit] = j.failed[exit] || !up
	}
	for exit, path := range j.paths {
		j.failed[exit] = j.failed[exit] || path == PathDown && !j.IsOwn(exit)
	}
	maps.DeleteFunc(j.failed, func(_ netip.Addr, failed bool) bool { return !failed })
}

// Failed returns the exits that this daemon has itself seen fail. Its own traffic
// avoids those before all others, whatever any route server says. The caller
// must not change the map.
func (j *Judge) Failed() map[netip.Addr]bool { return j.failed }

// IsOwn reports whether an exit is behind the daemon's own box.
func (j *Judge) IsOwn(exit netip.Addr) bool {
	_, own := j.behind[exit]
	return own
}

// PathTo returns the verdict of the daemon's own checks of an exit.
func (j *Judge) PathTo(exit netip.Addr) Path { return j.paths[exit] }

// State is an exit's state, as commands, metrics and the status page show it.
type State string

// The states. Only an exit that is Up, on Standby or Drained works.
const (
	Up State = "up"
	// Standby is for an exit that is the best of no prefix.
	Standby State = "standby"
	Drained State = "drained"
	Down    State = "down"
	// Unresolved is for a next hop that no box has a route to.
	Unresolved State = "unresolved"
)

// Works reports whether packets that are sent to the exit leave by it.
func (s State) Works() bool { return s != Down && s != Unresolved }

// Use is what the routing table and the route servers say of an exit.
type Use struct{ Unresolved, ToldDown, Drained, Unused bool }

// State returns the state of an exit.
func (j *Judge) State(exit netip.Addr, u Use) State {
	switch {
	case u.Unresolved:
		return Unresolved
	case u.ToldDown || j.failed[exit]:
		return Down
	case u.Drained:
		return Drained
	case u.Unused:
		return Standby
	}
	return Up
}

func sorted(set map[netip.Addr]bool) []netip.Addr {
	return slices.SortedFunc(maps.Keys(set), netip.Addr.Compare)
}

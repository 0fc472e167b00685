package offload

import (
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/features/offload/schedule"
)

const (
	// localPref beats the router's own paths to the same prefix.
	localPref = 10_000
	// An override has a lower MED than any ordinary offload route.
	ordinaryMED, overrideMED = 100, 0

	// BGP has no acknowledgement. A router is given installTime for a batch, after
	// timePerRoute for each change in it and in the batches before.
	installTime  = time.Second
	timePerRoute = 500 * time.Microsecond
)

// A long-lived stale route loses to the router's own path for its prefix, which
// the router does not install, so a hole would vanish from its aggregate. The routes
// therefore last only for the ordinary restart time.
var communities = wire.Words(wire.NoAdvertise, wire.NoLongLived)

// output is what one session has been sent, and when that counts as installed.
type output struct {
	session *speaker.Direct
	// own has the next hop of each of our routes. An override, which leads to the
	// box, takes the place of our own route and of another route server's.
	own, overrides map[netip.Prefix]netip.Addr

	// unwritten is the batches that have yet to reach the socket, as one.
	unwritten  pendingBatch
	installing []pendingBatch
	busyUntil  time.Time
}

type pendingBatch struct {
	number  schedule.Batch
	changes int
	due     time.Time
}

func newOutput(session *speaker.Direct) *output {
	return &output{session: session, own: map[netip.Prefix]netip.Addr{}, overrides: map[netip.Prefix]netip.Addr{}}
}

// set changes a prefix in own or in overrides. An unset next hop removes it.
func (o *output) set(routes map[netip.Prefix]netip.Addr, p netip.Prefix, nextHop netip.Addr) {
	routes[p] = nextHop
	if !nextHop.IsValid() {
		delete(routes, p)
	}
	attrs := wire.Attrs{LocalPref: localPref, Communities: communities, HasMED: true, MED: ordinaryMED, NextHop: o.own[p]}
	if box, ok := o.overrides[p]; ok {
		attrs.MED, attrs.NextHop = overrideMED, box
	}
	if attrs.NextHop.IsValid() {
		o.session.Announce(p, attrs)
	} else {
		o.session.Withdraw(p)
	}
}

func (o *output) sent(batch schedule.Batch, changes int) {
	o.unwritten = pendingBatch{number: batch, changes: o.unwritten.changes + changes}
}

// installed returns the latest batch whose time has just passed, or 0.
func (o *output) installed(now time.Time) (batch schedule.Batch) {
	if o.unwritten.changes > 0 && o.session.Written() {
		if o.busyUntil.Before(now) {
			o.busyUntil = now
		}
		o.busyUntil = o.busyUntil.Add(time.Duration(o.unwritten.changes) * timePerRoute)
		o.unwritten.due = o.busyUntil.Add(installTime)
		o.installing, o.unwritten = append(o.installing, o.unwritten), pendingBatch{}
	}
	for len(o.installing) > 0 && !now.Before(o.installing[0].due) {
		batch, o.installing = o.installing[0].number, o.installing[1:]
	}
	return batch
}

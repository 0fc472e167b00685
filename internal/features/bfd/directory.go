package bfd

import (
	"cmp"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/health"
)

// topic carries reports from boxes, and listings from route servers. Releases
// without path checks send neither, which is how they are recognized.
const topic channel.Topic = 5

// report says whether a box answers path checks, and what its own checks find.
type report struct {
	// RouterID is empty if the box cannot answer.
	RouterID netip.Addr `json:"router_id"`
	// Checks is null for a box that makes none.
	Checks *health.Checks `json:"checks"`
}

// listing tells boxes which exits to check.
type listing struct {
	// Boxes has the exits of each box that answers checks, by its router ID.
	Boxes map[netip.Addr][]netip.Addr `json:"boxes"`
	// Unchecked lists the exits behind a box that does not.
	Unchecked []netip.Addr `json:"unchecked"`
	// Traffic has the bits a second of the busiest exits of each box that has many.
	// That box sees only a part of their traffic enter, and spends its ARP probes by this.
	Traffic map[netip.Addr]float64 `json:"traffic,omitempty"`
}

// homes returns the box that each listed exit is behind.
func (l listing) homes() map[netip.Addr]home {
	homes := map[netip.Addr]home{}
	for _, box := range slices.Backward(slices.SortedFunc(maps.Keys(l.Boxes), netip.Addr.Compare)) {
		for _, exit := range l.Boxes[box] {
			_, shared := homes[exit]
			homes[exit] = home{box, shared}
		}
	}
	return homes
}

const (
	// reportWait is how long a box may be connected without a report before it
	// counts as a release that sends none.
	reportWait = time.Second
	// rollbackWait is the same for a box that has answered checks. It is shorter than
	// the default time in which the others would find that it has stopped answering.
	rollbackWait = 300 * time.Millisecond
	// A box with up to fewExits can probe them all in every round, and needs no traffic figures.
	fewExits     = 4
	busiestExits = 16
	trafficEvery = 5 * time.Second
)

// directory is a route server's part in path checks.
type directory struct {
	host  *component.Host
	boxes map[netip.Addr]*boxEntry
	// revision is the Judge's when the listing was made, and stale asks for a new one.
	revision   int
	stale      bool
	trafficDue time.Time
	sent       string
	// started is the time of the first update.
	started time.Time
}

type boxEntry struct {
	// routerID is unset for a box that does not answer checks.
	routerID netip.Addr
	// reported is set if the current session has brought a report. connected is when that session was first seen.
	reported  bool
	connected time.Time
	// rolledBack is set if the box answered checks before its current session, and no longer does.
	rolledBack bool
}

func newDirectory(h *component.Host) *directory {
	return &directory{host: h, boxes: map[netip.Addr]*boxEntry{}, stale: true}
}

func (d *directory) entry(address netip.Addr) *boxEntry {
	if d.boxes[address] == nil {
		d.boxes[address] = new(boxEntry)
	}
	return d.boxes[address]
}

func (d *directory) takeReport(from netip.Addr, r report) {
	e := d.entry(from)
	e.routerID, e.reported, d.stale = r.RouterID, true, true
	d.host.Judge.HearChecks(from, r.Checks)
}

// followSessions keeps what a box said while its daemon is away, since its
// datapath may still answer, but not once another release has taken its place. It
// reports whether some box may be about to say for the first time what it is.
func (d *directory) followSessions(now time.Time) (awaited bool) {
	configured := map[netip.Addr]bool{channel.Local: true}
	for _, n := range d.host.Config.BGP.Neighbors {
		if !n.Box {
			continue
		}
		configured[n.Address] = true
		e := d.entry(n.Address)
		switch peer := d.host.Channel.Peer(n.Address, now); {
		case !peer.Connected():
			if e.reported {
				d.host.Judge.HearChecks(n.Address, nil)
			}
			e.reported, e.connected, e.rolledBack = false, time.Time{}, false
		case e.connected.IsZero():
			e.connected = now
		case !e.reported && e.routerID.IsValid() && now.Sub(e.connected) > rollbackWait:
			e.routerID, e.rolledBack, d.stale = netip.Addr{}, true, true
		}
		if !e.reported && !e.routerID.IsValid() && !e.rolledBack {
			awaited = awaited || now.Sub(e.connected) <= reportWait || e.connected.IsZero() && now.Sub(d.started) <= channel.ReconnectTime
		}
	}
	maps.DeleteFunc(d.boxes, func(address netip.Addr, _ *boxEntry) bool { return !configured[address] })
	return awaited
}

// update sends the boxes a new listing if it has changed, and returns it.
func (d *directory) update(now time.Time) (l listing, changed bool) {
	if d.started.IsZero() {
		d.started = now
	}
	// A listing made now could call a box unchecked whose report is on its way, which brings
	// its dead exits back. Or it could have an exit checked that a box of an earlier release
	// shares. The boxes go on by what they know, and an empty listing tells them that they may.
	if d.followSessions(now) {
		return l, d.sent == "" && d.send(l)
	}
	judge := d.host.Judge
	if !d.stale && d.revision == judge.Revision() && now.Before(d.trafficDue) {
		return l, false
	}
	d.stale, d.revision, d.trafficDue = false, judge.Revision(), now.Add(trafficEvery)

	l = listing{Boxes: map[netip.Addr][]netip.Addr{}, Traffic: map[netip.Addr]float64{}}
	traffic := d.host.Traffic.Exits(now)
	for address, e := range d.boxes {
		exits, heard := judge.ExitsOf(address)
		switch {
		case len(exits) == 0:
		case e.routerID.IsValid():
			l.Boxes[e.routerID] = append(l.Boxes[e.routerID], exits...)
		case heard:
			l.Unchecked = append(l.Unchecked, exits...)
		}
		if len(exits) > fewExits {
			slices.SortStableFunc(exits, func(a, b netip.Addr) int { return cmp.Compare(traffic[b].BitsPerSecond, traffic[a].BitsPerSecond) })
			for _, exit := range exits[:min(len(exits), busiestExits)] {
				rate := traffic[exit].BitsPerSecond
				if rate > 0 {
					l.Traffic[exit] = roughly(rate)
				}
			}
		}
	}
	slices.SortFunc(l.Unchecked, netip.Addr.Compare)
	return l, d.send(l)
}

// send sends a listing to the boxes, unless they have it already.
func (d *directory) send(l listing) (changed bool) {
	text := channel.Encode(l)
	if string(text) == d.sent {
		return false
	}
	d.sent = string(text)
	d.host.Channel.Send(topic, channel.Everyone, text)
	return true
}

// roughly rounds down to a power of two, so that steady traffic changes no listing.
func roughly(rate float64) float64 { return math.Exp2(math.Floor(math.Log2(rate))) }

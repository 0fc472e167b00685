package box

import (
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/channel/message"
	"github.com/asnfwd/asnfwd/internal/routeserver/nexthop"
	"github.com/asnfwd/asnfwd/internal/routeserver/steering"
	"github.com/asnfwd/asnfwd/internal/routeserver/traffic"
)

// reportedFlows bounds a report to the route servers; smaller flows are of no
// use to the balancer, and still count in their exit's total.
const reportedFlows = 2000

// Remote is a box's side of the control channel to route servers in other daemons.
// Its methods belong to the daemon's loop.
type Remote struct {
	box     *Box
	speaker *speaker.Speaker
	traffic *traffic.Ledger

	states   steeringStates
	merged   message.SteeringState
	disagree bool
}

// NewRemote has a box follow the route servers among a speaker's neighbors.
func NewRemote(b *Box, s *speaker.Speaker, ledger *traffic.Ledger) *Remote {
	return &Remote{box: b, speaker: s, traffic: ledger, states: steeringStates{}}
}

// Receive takes a route server's message in one of the daemon's own topics.
func (r *Remote) Receive(m channel.Message, now time.Time) error {
	if m.Topic == channel.TopicNextHops {
		return channel.Decode(m, func(request nexthop.Request) { r.box.TrackNextHops(m.From, request) })
	}
	return channel.Decode(m, func(state message.SteeringState) {
		r.states[m.From] = state
		r.Tick(now)
	})
}

// Tick puts the merged steering state in force, if it has changed.
func (r *Remote) Tick(now time.Time) {
	next, disagree := r.states.merge(func(a netip.Addr) (channel.Peer, bool) {
		return r.speaker.Channel().Peer(a, now), r.speaker.HasStaleRoutes(a)
	}, now)
	next.Down = append(next.Down, r.speaker.Lost()...)
	slices.SortFunc(next.Down, netip.Addr.Compare)
	r.disagree = disagree
	if next.Equal(r.merged) {
		return
	}
	r.merged = next
	// A route server that restarts learns from us which exits were behind boxes.
	r.box.report.Remembered, r.box.unsent = next.Exits, true
	r.Rejudge(now)
}

// Rejudge steers the tables by the route servers' state and by the box's own observations.
func (r *Remote) Rejudge(time.Time) {
	for _, table := range r.box.tables {
		table.Steer(steering.Effect(table.Range(), r.merged.Rules, r.merged.Down, r.box.judge.Failed()))
	}
}

// Steering returns the state in force.
func (r *Remote) Steering() message.SteeringState { return r.merged }

// Rules returns the rules in force.
func (r *Remote) Rules() []steering.Rule { return r.merged.Rules }

// Disagree reports whether the route servers have different drains or pins.
func (r *Remote) Disagree() bool { return r.disagree }

// Warnings returns what an operator should put right.
func (r *Remote) Warnings() []string {
	if !r.disagree {
		return nil
	}
	return []string{"the route servers disagree on drains or pins; all are in force here, so give each the same commands"}
}

// Report sends the box's report to the route servers.
func (r *Remote) Report(from netip.Addr, report message.Report, now time.Time) {
	r.traffic.Enter(from, report, now)
	report.Flows = report.Flows[:min(len(report.Flows), reportedFlows)]
	r.speaker.Channel().Send(channel.TopicSteering, channel.Everyone, channel.Encode(report))
}

// NextHops sends the route servers the box's routes to the next hops.
func (r *Remote) NextHops(_ netip.Addr, reply nexthop.Reply, _ time.Time) {
	r.speaker.Channel().Send(channel.TopicNextHops, channel.Everyone, channel.Encode(reply))
	// For feeds that do not track next hops, the box goes by its own routes alone.
	alone := nexthop.Evidence{Replies: []nexthop.Reply{reply}, Untracked: true}
	for _, f := range r.speaker.Families() {
		f.Table().SetHops(alone.Judge(f.Table()))
	}
}

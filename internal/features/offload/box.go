package offload

import (
	"bytes"
	"cmp"
	"maps"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/component"
)

// refreshInterval is how often a box looks for changes that no event announces.
const refreshInterval = 5 * time.Second

// agent is a box's part. It says nothing until a route server asks.
type agent struct {
	host *component.Host
	// server is the daemon's own, if it is a route server too.
	server   *server
	sampling sampling
	requests map[netip.Addr]request

	// These are what the last state was made from, and its text.
	steering  uint64
	filtered  []netip.Prefix
	refreshed time.Time
	sent      []byte

	servers map[netip.Addr]*heardServer
	// relayed has the serials of the announcements that are being passed on.
	relayed []int64
}

// heardServer is a route server's last announcement.
type heardServer struct {
	announcement
	// alive is when the route server was last known to look after its routes, and
	// ended is set once that session is over.
	alive time.Time
	ended bool
}

func newAgent(h *component.Host) *agent {
	return &agent{host: h, requests: map[netip.Addr]request{}, servers: map[netip.Addr]*heardServer{}}
}

func (a *agent) receive(m component.Message) error {
	if m.Topic == topicState {
		return channel.Decode(m.Message, func(r request) { a.ask(m.From, r) })
	}
	return channel.Decode(m.Message, func(tables announcement) {
		a.servers[m.From] = &heardServer{announcement: tables, alive: m.Now}
	})
}

func (a *agent) ask(from netip.Addr, r request) {
	a.requests[from], a.refreshed = r, time.Time{}
	if !r.On {
		delete(a.requests, from)
	}
	if len(a.requests) == 0 {
		a.sampleAt(nil)
	}
}

// step reports a change of the steering at once.
func (a *agent) step(now time.Time) {
	if len(a.requests) == 0 {
		return
	}
	var serial uint64
	for _, table := range a.host.Tables {
		_, changes := table.Steering()
		serial += changes
	}
	if serial == a.steering && now.Sub(a.refreshed) < refreshInterval {
		return
	}
	a.steering, a.refreshed = serial, now
	state := a.state(now)
	a.sampleAt(state.Edges)
	text := channel.Encode(state)
	switch {
	case bytes.Equal(text, a.sent):
	case a.server != nil:
		a.server.takeState(channel.Local, state)
	default:
		a.host.Channel.Send(topicState, channel.Everyone, text)
	}
	a.sent = text
}

func (a *agent) state(now time.Time) boxState {
	s := boxState{Filtered: slices.Clone(a.filtered), PrefixPins: map[netip.Prefix]netip.Addr{}}
	for _, link := range links() {
		for _, r := range a.requests {
			if slices.Contains(r.Edges, link.Addr()) && !slices.Contains(s.Edges, link.Addr()) {
				s.Edges = append(s.Edges, link.Addr())
			}
		}
	}
	for _, table := range a.host.Tables {
		for p, target := range table.Local() {
			switch {
			case target.Native:
				s.Native = append(s.Native, p)
			case p.Bits() > 0:
				s.Filtered = append(s.Filtered, p)
			}
		}
		steering, _ := table.Steering()
		s.Down, s.Drained = slices.Concat(s.Down, members(steering.Down), members(steering.Failed)), append(s.Drained, members(steering.Drained)...)
		maps.Copy(s.PrefixPins, steering.PrefixPins)
		for _, origin := range slices.Sorted(maps.Keys(steering.OriginPins)) {
			s.OriginPins = append(s.OriginPins, originPin{origin, steering.OriginPins[origin]})
		}
	}
	for _, n := range a.host.Config.BGP.Neighbors {
		if a.server == nil && a.host.Channel.Peer(n.Address, now).State != channel.Absent {
			s.Servers++
		}
	}
	return s
}

func members(set map[netip.Addr]bool) []netip.Addr {
	return slices.DeleteFunc(slices.SortedFunc(maps.Keys(set), netip.Addr.Compare), func(a netip.Addr) bool { return !set[a] })
}

// links returns this machine's addresses, with the lengths of their subnets.
func links() []netip.Prefix { return subnetsOf(net.InterfaceAddrs()) }

// subnetsOf returns nothing after an error; the next refresh tries again.
func subnetsOf(addresses []net.Addr, _ error) (subnets []netip.Prefix) {
	for _, a := range addresses {
		subnet, err := netip.ParsePrefix(a.String())
		if err == nil {
			subnets = append(subnets, subnet)
		}
	}
	return subnets
}

func (a *agent) tick(now time.Time) {
	if len(a.requests) > 0 {
		filtered := a.host.Filtered()
		if !slices.Equal(filtered, a.filtered) {
			a.filtered, a.refreshed = filtered, time.Time{}
		}
	}
	a.reportSamples(now)
	a.relay(now)
}

// relay passes the announcement of a lost route server to the others, until it
// announces again or the routers have dropped its routes.
func (a *agent) relay(now time.Time) {
	lost := []announcement{}
	for address, s := range a.servers {
		peer := a.host.Channel.Peer(address, now)
		s.ended = s.ended || !peer.Connected()
		switch {
		case peer.State == channel.Alive && !s.ended:
			s.alive = now
		case now.Sub(s.alive) > s.Lifetime:
			delete(a.servers, address)
		default:
			lost = append(lost, s.announcement)
		}
	}
	slices.SortFunc(lost, func(a, b announcement) int { return cmp.Compare(a.Serial, b.Serial) })
	if slices.EqualFunc(lost, a.relayed, func(l announcement, serial int64) bool { return l.Serial == serial }) {
		return
	}
	a.relayed = a.relayed[:0]
	for _, l := range lost {
		a.relayed = append(a.relayed, l.Serial)
	}
	a.host.Channel.Send(topicTables, channel.Everyone, channel.Encode(lost))
}

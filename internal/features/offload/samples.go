package offload

import (
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/sampler"
	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/offload/demand"
)

const (
	reportInterval = 500 * time.Millisecond
	// The sampling rate follows the traffic, so that a report has between fewSamples
	// and manySamples. It never has more than maxSamples.
	fewSamples, manySamples, maxSamples = 100, 1000, 4000
	finestRate, coarsestRate            = 8, 1 << 20
)

// samples is a box's report on topicSamples: what has entered by each edge address
// since the last one.
type samples map[netip.Addr][]sample

type sample struct {
	To netip.Addr `json:"to"`
	// Bytes is what the packet stands for at its sampling rate.
	Bytes uint64 `json:"bytes"`
}

// sampling is a box's subscription to its datapath's samples. Only take runs off the loop.
type sampling struct {
	stop     func()
	rate     uint32
	reported time.Time

	mu sync.Mutex
	// ports has the index of each edge address's port. It is 0, for any port, where
	// the address is on another interface, as it is with VRRP.
	ports map[netip.Addr]int
	taken samples
	// seen counts the samples of all ports, since all of them cost time.
	seen int
}

func (s *sampling) take(packet *sampler.Sample) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.seen++
	for edge, port := range s.ports {
		if s.seen <= maxSamples && (port == 0 || port == packet.In) && edge.Is4() == packet.Destination.Is4() {
			s.taken[edge] = append(s.taken[edge], sample{packet.Destination, uint64(packet.Length) * uint64(packet.Rate)})
		}
	}
}

// sampleAt starts sampling for some of the box's addresses, or with none stops it.
func (a *agent) sampleAt(edges []netip.Addr) {
	ports := map[netip.Addr]int{}
	for _, edge := range edges {
		ports[edge] = a.portOf(edge)
	}
	s := &a.sampling
	s.mu.Lock()
	s.ports = ports
	if s.taken == nil {
		s.taken = samples{}
	}
	s.mu.Unlock()
	if len(edges) == 0 {
		a.setRate(0)
	} else if s.rate == 0 {
		a.setRate(1024)
	}
}

func (a *agent) portOf(edge netip.Addr) int {
	interfaces, _ := net.Interfaces() // Without them, every port counts.
	for _, port := range interfaces {
		if config.Matches(a.host.Config.Box.Edge, port.Name) && slices.ContainsFunc(subnetsOf(port.Addrs()), func(p netip.Prefix) bool { return p.Addr() == edge }) {
			return port.Index
		}
	}
	return 0
}

// setRate stops sampling at a rate of 0.
func (a *agent) setRate(rate uint32) {
	s := &a.sampling
	if rate == s.rate {
		return
	}
	if s.rate != 0 {
		s.stop()
	}
	s.rate = rate
	if rate != 0 {
		s.stop = a.host.Datapath.Sample(rate, s.take)
	}
}

func (a *agent) reportSamples(now time.Time) {
	s := &a.sampling
	if s.rate == 0 || now.Sub(s.reported) < reportInterval {
		return
	}
	s.mu.Lock()
	taken, seen := s.taken, s.seen
	s.taken, s.seen, s.reported = samples{}, 0, now
	s.mu.Unlock()
	switch {
	case seen > manySamples:
		a.setRate(uint32(min(uint64(s.rate)*uint64(2*seen/manySamples), coarsestRate)))
	case seen < fewSamples:
		a.setRate(max(s.rate/uint32(min(2*fewSamples/(seen+1), 16)), finestRate))
	}
	switch {
	case len(taken) == 0:
	case a.server != nil:
		a.server.takeSamples(taken)
	default:
		a.host.Channel.Send(topicSamples, channel.Everyone, channel.Encode(taken))
		a.host.Channel.Send(topicSamples, channel.Everyone, nil) // A new session must not count them again.
	}
}

func (s *server) takeSamples(report samples) {
	for _, t := range s.targets {
		for _, packet := range report[t.Box] {
			if t.Budget == 0 || !t.table.Range().Serves(packet.To) {
				continue
			}
			if t.sampled == nil {
				t.sampled = demand.NewTally(demand.Limit)
			}
			t.sampled.Add(packet.To, float64(packet.Bytes))
			t.boxSamples++
		}
	}
}

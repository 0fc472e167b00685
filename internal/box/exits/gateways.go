package exits

import (
	"maps"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
)

// Probed returns the next hops toward the box's own exits that can be probed.
func (t *Tracker) Probed() (hops []kernel.Hop) {
	ports := t.o.Datapath.Ports()
	for _, e := range t.all {
		for _, hop := range e.lane.Hops {
			if t.canProbe(hop, ports) {
				hops = append(hops, hop)
			}
		}
	}
	return hops
}

func (t *Tracker) canProbe(hop kernel.Hop, ports Ports) bool {
	p := ports.ByIndex[hop.Link]
	return p != nil && p.ARP && (hop.Gateway.Is4() || t.o.IPv6)
}

// dead reports whether a gateway has stopped answering. What an earlier process saw
// counts only while the gateway is probed, since nothing else could bring it back.
func (t *Tracker) dead(hop kernel.Hop, ports Ports) bool {
	return t.probes != nil && t.canProbe(hop, ports) && t.prober.Dead(hop)
}

// probe runs one round of probes.
func (t *Tracker) probe() {
	ports := t.o.Datapath.Ports()
	t.prober.Watch(t.Probed())
	t.probes.Replies(t.prober.Heard)
	// A send error is ignored: the probe then counts as unanswered.
	ask := func(hop kernel.Hop, mac [6]byte) { _ = t.probes.Ask(ports.ByIndex[hop.Link].Link, hop.Gateway, mac) }
	if t.prober.Round(t.o.ProbeInterval, t.gatewayTraffic(), ask) {
		t.gateways.Store(new(t.prober.Memory()))
		t.PlaceAll()
		t.o.Datapath.ExitsChanged()
	}
}

func (t *Tracker) gatewayTraffic() map[kernel.Hop]float64 {
	traffic := map[kernel.Hop]float64{}
	for address, rate := range t.told.Load().traffic {
		if e, ok := t.all[address]; ok {
			for _, hop := range e.lane.Used {
				traffic[hop] += rate / float64(len(e.lane.Used))
			}
		}
	}
	return traffic
}

// Crowded returns the probed gateways on ports that have so many that the
// kernel's own ARP for them would add much to ours. Each has its MAC address, or
// none if it does not answer.
func (t *Tracker) Crowded() map[kernel.Hop]*[6]byte {
	const few = 8
	if t.probes == nil {
		return nil
	}
	byLink := map[int]map[kernel.Hop]*[6]byte{}
	for _, hop := range t.Probed() {
		if byLink[hop.Link] == nil {
			byLink[hop.Link] = map[kernel.Hop]*[6]byte{}
		}
		byLink[hop.Link][hop] = nil
		if mac, ok := t.prober.MAC(hop); ok {
			byLink[hop.Link][hop] = &mac
		}
	}
	crowded := map[kernel.Hop]*[6]byte{}
	for _, hops := range byLink {
		if len(hops) > few {
			maps.Copy(crowded, hops)
		}
	}
	return crowded
}

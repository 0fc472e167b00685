package datapath

import (
	"maps"
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
)

// This file takes what the daemon knows of exits besides their routes and probes.
// Each method keeps the map that it is given.

// SetFailedPeers gives the exits and gateways whose BFD sessions have failed.
func (d *Datapath) SetFailedPeers(failed map[netip.Addr]bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.exits.failedPeers = failed
	d.placeAllExits()
}

// SetPathMTUs gives the exits whose paths are narrower than this box's routes say.
func (d *Datapath) SetPathMTUs(mtus map[netip.Addr]int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !maps.Equal(mtus, d.exits.pathMTUs) {
		d.exits.pathMTUs = mtus
		d.placeAllExits()
	}
}

// SetExitTraffic gives the rates of the busiest exits, whose gateways are probed most often.
func (d *Datapath) SetExitTraffic(rates map[netip.Addr]float64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.exits.traffic = rates
}

// Gateways returns the gateways that have ever answered a probe, and whether each still does.
func (d *Datapath) Gateways() map[netip.Addr]bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.exits.prober.Memory()
}

// isDead reports whether a next hop toward an exit has failed its probes, or BFD
// has with it or with the exit.
func (s *exitSet) isDead(e *exit, hop kernel.Hop) bool {
	return s.prober.Dead(hop) || s.failedPeers[hop.Gateway] || s.failedPeers[e.Address]
}

func (s *exitSet) gatewayTraffic() map[kernel.Hop]float64 {
	traffic := map[kernel.Hop]float64{}
	for address, rate := range s.traffic {
		if e := s.all[address]; e != nil {
			for _, hop := range e.used {
				traffic[hop] += rate / float64(len(e.used))
			}
		}
	}
	return traffic
}

// crowdedGateways returns the probed gateways on ports that have so many that the
// kernel's own ARP for them would add much to ours. Each has its MAC address, or
// none if it does not answer.
func (s *exitSet) crowdedGateways(v *view) map[kernel.Hop]*[6]byte {
	const few = 8
	byLink := map[int]map[kernel.Hop]*[6]byte{}
	for _, hop := range s.gateways(v) {
		if byLink[hop.Link] == nil {
			byLink[hop.Link] = map[kernel.Hop]*[6]byte{}
		}
		byLink[hop.Link][hop] = nil
		if mac, ok := s.prober.MAC(hop); ok {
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

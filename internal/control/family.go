package control

import "slices"

// IPv4 returns the fields that are of IPv4 alone, as IPv6 has them.
func (s Status) IPv4() Family {
	return Family{
		LocatorPrefix: s.LocatorPrefix, Prefixes: s.Prefixes, Origins: s.Origins, Exits: s.Exits, CoreRoutes: s.CoreRoutes,
		Ties: s.Ties, Stale: s.Stale, Neighbors: s.Neighbors, Counters: s.Counters,
	}
}

// BothFamilies returns the neighbors, with their IPv6 routes added to the counts.
func (s Status) BothFamilies() []Neighbor {
	if s.IPv6 == nil || len(s.IPv6.Neighbors) != len(s.Neighbors) {
		return s.Neighbors
	}
	all := slices.Clone(s.Neighbors)
	for i, six := range s.IPv6.Neighbors {
		n := &all[i]
		n.Received, n.Sent, n.Stale, n.Queued = n.Received+six.Received, n.Sent+six.Sent, n.Stale+six.Stale, n.Queued+six.Queued
		n.Rejected = map[string]uint64{}
		for _, rejected := range []map[string]uint64{s.Neighbors[i].Rejected, six.Rejected} {
			for reason, count := range rejected {
				n.Rejected[reason] += count
			}
		}
	}
	return all
}

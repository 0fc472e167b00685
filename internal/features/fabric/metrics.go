package fabric

import (
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/features/fabric/api"
)

func addMetrics(s component.Metrics, show api.Show) {
	for _, n := range show.Nodes {
		s.With("node", n.Name).With("role", n.Role).With("state", n.State).Flag("fabric_node", "A box or a relay, with its state.", true)
	}
	seen := map[[2]string]bool{}
	for _, l := range show.Links {
		for _, end := range []struct {
			node, port, neighbor string
			rate                 float64
		}{{l.A, l.APort, l.B, l.AToB}, {l.B, l.BPort, l.A, l.BToA}} {
			// A miswired port can be an end of several links.
			at := [2]string{end.node, end.port}
			if end.node != "" && !seen[at] {
				seen[at] = true
				s := s.With("node", end.node).With("port", end.port).With("neighbor", end.neighbor)
				s.Flag("fabric_link_up", "1 if the link at this port works, drained or not.", l.Reason == "")
				s.Gauge("fabric_link_bits_per_second", "Labelled traffic that leaves by this port.", end.rate)
				if l.Capacity > 0 {
					s.Gauge("fabric_link_capacity_bits_per_second", "The link's capacity.", l.Capacity)
				}
			}
		}
	}
	active := map[string]int{"drain": 0, "pin": 0, "relief": 0}
	for _, r := range show.Rules {
		if r.State == "active" {
			active[r.Kind]++
		}
	}
	for kind, n := range active {
		s.With("kind", kind).Count("fabric_rules", "The fabric's drains, pins and moves in force.", n)
	}
}

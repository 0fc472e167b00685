package metrics

import (
	"context"

	"github.com/asnfwd/asnfwd/internal/control"
)

// fabric sends nothing for a daemon that is no part of one.
func (s scrape) fabric(ctx context.Context, d control.Daemon) {
	f, ok := d.(control.Fabric)
	if !ok {
		return
	}
	show, err := f.FabricShow(ctx)
	if err != nil {
		return
	}
	for _, n := range show.Nodes {
		s.with("node", n.Name).with("role", n.Role).with("state", n.State).flag("fabric_node", "A box or a relay, with its state.", true)
	}
	seen := map[[2]string]bool{}
	for _, l := range show.Links {
		for _, end := range []struct {
			node, port, neighbor string
			rate                 float64
		}{{l.A, l.APort, l.B, l.AToB}, {l.B, l.BPort, l.A, l.BToA}} {
			// A miswired port can be an end of several links.
			if at := [2]string{end.node, end.port}; end.node != "" && !seen[at] {
				seen[at] = true
				s := s.with("node", end.node).with("port", end.port).with("neighbor", end.neighbor)
				s.flag("fabric_link_up", "1 if the link at this port works, drained or not.", l.Reason == "")
				s.gauge("fabric_link_bits_per_second", "Labelled traffic that leaves by this port.", end.rate)
				if l.Capacity > 0 {
					s.gauge("fabric_link_capacity_bits_per_second", "The link's capacity.", l.Capacity)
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
		s.with("kind", kind).count("fabric_rules", "The fabric's drains, pins and moves in force.", n)
	}
}

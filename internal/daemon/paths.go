package daemon

import (
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/control"
)

func describeRoute(r speaker.Route, features component.ListRoutes) control.Route {
	line := control.Route{Prefix: r.Prefix, NextHop: r.NextHop, Path: r.Path, LocalPref: r.LocalPref, MED: r.MED, Communities: r.Communities, Stale: r.Stale}
	for _, annotate := range features.Annotate {
		annotate(r, &line)
	}
	return line
}

// paths lists the BGP paths of the prefix that a lookup has matched.
func (r *router) paths(l control.Lookup, features component.ListRoutes) (paths []control.Path) {
	if l.Prefix == nil {
		return nil
	}
	for _, route := range r.speaker.Ranked(*l.Prefix) {
		if route.LostOn == "" && l.Source != "bgp" {
			route.LostOn = "native"
		}
		p := control.Path{Route: describeRoute(route.Route, features), Neighbor: route.Neighbor, Best: route.LostOn == "", LostOn: orNull(route.LostOn)}
		p.Communities = append([]string{}, p.Communities...)
		paths = append(paths, p)
	}
	return paths
}

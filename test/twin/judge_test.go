package twin

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/test/lab"
)

// path is one of a router's paths, as FRR shows it.
type path struct {
	Valid, Bestpath bool
	LocPrf          *int
	Metric          int // the MED
	Path, Origin    string
	Nexthops        []struct{ IP netip.Addr }
}

func (p path) nextHop() netip.Addr { return p.Nexthops[0].IP }

// rank is what decides before MED (RFC 4271, sections 9.1.1 and 9.1.2.2).
func (p path) rank() string {
	pref := 100
	if p.LocPrf != nil {
		pref = *p.LocPrf
	}
	return fmt.Sprint(pref, len(strings.Fields(p.Path)), p.Origin)
}

func (p path) neighborAS() string {
	asn, _, _ := strings.Cut(p.Path, " ")
	return asn
}

// view is what one of the judge's routers knows.
type view struct {
	paths map[netip.Prefix][]path
	// distance has the IGP's cost to each of its prefixes; 0 if connected.
	distance map[netip.Prefix]int
}

func (n *network) view(router string) (view, error) {
	v := view{map[netip.Prefix][]path{}, map[netip.Prefix]int{}}
	for _, f := range n.families {
		var table struct{ Routes map[netip.Prefix][]path }
		if err := json.Unmarshal([]byte(n.routers[router].Ask("bgpd", fmt.Sprintf("show bgp %v unicast json", f))), &table); err != nil {
			return v, err
		}
		for prefix, paths := range table.Routes {
			v.paths[prefix] = slices.DeleteFunc(paths, func(p path) bool { return !p.Valid })
		}
		var routes map[netip.Prefix][]struct {
			Installed bool
			Metric    int
		}
		show := [...]string{"show ip route ospf json", "show ipv6 route ospf6 json"}[f]
		if err := json.Unmarshal([]byte(n.routers[router].Ask("zebra", show)), &routes); err != nil {
			return v, err
		}
		for prefix, r := range routes {
			if r[0].Installed {
				v.distance[prefix] = r[0].Metric
			}
		}
	}
	return v, nil
}

func (v view) distanceTo(nextHop netip.Addr) int {
	for prefix, distance := range v.distance {
		if prefix.Contains(nextHop) {
			return distance
		}
	}
	return 0
}

// converged returns an error until OSPF has settled and a router has each route
// whose next hop it can reach, and no other. That much follows from the scenario
// without judging anything.
func (v view) converged(router string, s state, families []lab.Family) error {
	reachable := map[string]bool{"core1": true, "core2": true}
	for _, site := range sites {
		want, up := s.distance(int(router[len(router)-1]-'0'), site)
		reachable[fmt.Sprint("border", site)] = up
		for _, f := range families {
			lan := f.Prefix(netip.MustParsePrefix(fmt.Sprintf("100.64.%d.0/24", site)))
			got := v.distance[lan]
			if got != want && strings.HasPrefix(router, "core") {
				return fmt.Errorf("%s has %v at a distance of %d, not %d", router, lan, got, want)
			}
		}
	}
	got, want := map[string]bool{}, map[string]bool{}
	for prefix, paths := range v.paths {
		for _, p := range paths {
			got[fmt.Sprintf("%v via %v [%s] %s med %d", prefix, p.nextHop(), p.Path, p.Origin, p.Metric)] = true
		}
	}
	for _, r := range s.routes {
		nextHop, asPath := r.family.Addrs(r.nextHop)[0], r.path
		if r.from != feed {
			asPath = append([]uint32{r.from.asn}, asPath...)
		}
		sink, _ := sinkAt(nextHop)
		if reachable[sink.router] || r.nextHop == discardHop {
			want[fmt.Sprintf("%v via %v %v %s med %d", r.family.Prefix(r.prefix), nextHop, asPath, [...]string{"IGP", "EGP", "incomplete"}[r.origin], max(r.med, 0))] = true
		}
	}
	if err := lab.EqualMaps(got, want); err != nil {
		return fmt.Errorf("%s's paths: %w", router, err)
	}
	return nil
}

// match returns the paths of the longest prefix that has an address, and the best.
func (v view) match(to netip.Addr) (paths []path, best path) {
	for bits := to.BitLen(); bits >= 0; bits-- {
		prefix, _ := to.Prefix(bits)
		i := slices.IndexFunc(v.paths[prefix], func(p path) bool { return p.Bestpath })
		if i >= 0 {
			return v.paths[prefix], v.paths[prefix][i]
		}
	}
	return nil, best
}

// asGood returns the nodes behind the exits that tie with the router's choice and
// are as near. Between those FRR goes by age and router ID, so any is right.
func (v view) asGood(to netip.Addr) (nodes []string) {
	paths, best := v.match(to)
	paths = slices.DeleteFunc(slices.Clone(paths), func(p path) bool { return p.rank() != best.rank() })
	for _, p := range paths {
		beaten := slices.ContainsFunc(paths, func(q path) bool { return q.neighborAS() == p.neighborAS() && q.Metric < p.Metric })
		near := v.distanceTo(p.nextHop()) == v.distanceTo(best.nextHop())
		if sink, ok := sinkAt(p.nextHop()); ok && !beaten && (near || *exits == "single") {
			nodes = append(nodes, sink.name)
		}
	}
	return nodes
}

// verdict has, for each trial, what may become of its packet. The first is what
// became of it in the judge. A trial from a router that is cut off has none.
type verdict [][]string

// judge waits until the network has converged, and gives its verdict.
func (n *network) judge() (v verdict) {
	n.Wait("the judge to converge at "+n.now.name, func() error {
		views := map[string]view{}
		for _, router := range routers {
			if n.now.isDown(router, strings.Replace(router, "border", "core", 1)) {
				continue
			}
			view, err := n.view(router)
			if err == nil {
				err = view.converged(router, n.now, n.families)
			}
			if err != nil {
				return err
			}
			views[router] = view
		}
		v = make(verdict, len(n.probes.trials))
		for i, fate := range n.probes.run() {
			trial := n.probes.trials[i]
			view, ok := views[trial.router]
			added := slices.ContainsFunc(additions, func(a addition) bool { return a.sender == trial.from })
			if !ok || added && n.now.isDown(trial.router, strings.Replace(trial.router, "border", "ix", 1)) {
				continue
			}
			// A kernel may lag behind its bgpd, and a probe may be late.
			tied := view.asGood(trial.to)
			if (fate != lost || tied != nil) && !slices.Contains(tied, fate) {
				return fmt.Errorf("from %s to %v: %s, where the router chooses among %v", trial.from, trial.to, fate, tied)
			}
			v[i] = append([]string{fate}, tied...)
		}
		return nil
	})
	return v
}

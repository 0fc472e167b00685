package filter

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/filter/flowspec"
)

// server is a route server's part: it turns its neighbors' FlowSpec routes into one list.
type server struct {
	host  *component.Host
	feeds map[netip.Addr]*feed
	// kept are the rules from before a restart. A neighbor's stay until it has sent
	// its routes again, or until the wait for the feeds ends at waitUntil.
	kept      []*rule
	waitUntil time.Time
	// rules are in order of precedence, and include those that are not active.
	rules []*rule
	// reports has the latest of each box.
	reports map[netip.Addr]report
	// restUntil keeps the work on a long list to a small share of the loop's time.
	restUntil time.Time
}

// feed is the routes of one session.
type feed struct {
	version  uint64
	complete bool
	routes   map[wire.Flow]*learned
}

type learned struct {
	attrs *wire.Attrs
	// judged is parsed, or a copy of it that says why validation failed.
	parsed, judged *rule
}

func newServer(h *component.Host, before ruleSet, now time.Time) *server {
	s := &server{host: h, waitUntil: now.Add(h.Config.BGP.StartupWait), reports: map[netip.Addr]report{}}
	for _, r := range before.Routes {
		s.kept = append(s.kept, r.parse())
	}
	s.rules = slices.Clone(s.kept)
	return s
}

// follow takes in what the neighbors have sent, and reports whether the list or the
// complete feeds have changed.
func (s *server) follow(now time.Time) (changed bool) {
	if now.Before(s.restUntil) {
		return false
	}
	began := time.Now()
	defer func() { s.restUntil = now.Add(min(10*time.Since(began), time.Second/2)) }()

	before := s.feeds
	s.feeds = map[netip.Addr]*feed{}
	for _, session := range s.host.Speaker.FlowFeeds(now) {
		f := before[session.Neighbor]
		if f == nil || f.version != session.Version {
			f, changed = newFeed(session, f), true
		}
		complete := session.Complete && s.host.Speaker.Complete()
		changed = s.validate(session.Neighbor, f) || changed || complete != f.complete
		f.complete, s.feeds[session.Neighbor] = complete, f
	}
	kept := len(s.kept)
	if kept > 0 {
		awaited := s.awaited(now)
		s.kept = slices.DeleteFunc(s.kept, func(r *rule) bool { return !slices.Contains(awaited, r.route.Source) })
	}
	if !changed && len(before) == len(s.feeds) && kept == len(s.kept) {
		return false
	}
	rules := slices.Clone(s.kept)
	for _, f := range s.feeds {
		for _, l := range f.routes {
			rules = append(rules, l.judged)
		}
	}
	rules = inOrder(rules)
	fit(rules, s.rules, acl.MaxRules, configCapacity)
	s.rules = rules
	return true
}

// newFeed parses only the routes that differ from those of an earlier feed, which may be nil.
func newFeed(session speaker.FlowFeed, earlier *feed) *feed {
	f := &feed{version: session.Version, routes: make(map[wire.Flow]*learned, len(session.Routes))}
	for flow, attrs := range session.Routes {
		if earlier != nil && earlier.routes[flow] != nil && earlier.routes[flow].attrs == attrs {
			f.routes[flow] = earlier.routes[flow]
			continue
		}
		parsed := route{
			Source: session.Neighbor, IPv6: flow.Family == wire.IPv6, NLRI: []byte(flow.NLRI),
			Actions: []byte(attrs.Attribute(flowspec.ExtendedCommunities)), IPv6Actions: []byte(attrs.Attribute(flowspec.IPv6ExtendedCommunities)),
		}.parse()
		f.routes[flow] = &learned{attrs, parsed, parsed}
	}
	return f
}

// validate goes by the unicast routes as they are now, and reports whether any result has changed.
func (s *server) validate(neighbor netip.Addr, f *feed) (changed bool) {
	for _, l := range f.routes {
		if l.parsed.state == invalid {
			continue
		}
		var to netip.Prefix
		if l.parsed.to != nil {
			to = l.parsed.to[0]
		}
		err := s.host.Speaker.ValidateFlow(neighbor, l.attrs, to)
		switch {
		case err == nil && l.judged != l.parsed:
			l.judged, changed = l.parsed, true
		case err != nil && l.judged.reason != err.Error():
			l.judged, changed = l.parsed.refused(invalid, err), true
		}
	}
	return changed
}

// awaited returns the neighbors that have yet to send their routes after a start.
func (s *server) awaited(now time.Time) (neighbors []netip.Addr) {
	for _, n := range s.host.Config.BGP.Neighbors {
		f := s.feeds[n.Address]
		if n.FlowSpec && now.Before(s.waitUntil) && (f == nil || !f.complete) {
			neighbors = append(neighbors, n.Address)
		}
	}
	if neighbors == nil {
		s.waitUntil = time.Time{}
	}
	return neighbors
}

func (s *server) ruleSet(c *config.Config, own []netip.Prefix) (set ruleSet) {
	for _, r := range s.rules {
		if r.state == active {
			set.Routes = append(set.Routes, r.route)
		}
	}
	for _, neighbor := range slices.SortedFunc(maps.Keys(s.feeds), netip.Addr.Compare) {
		if s.feeds[neighbor].complete {
			set.Feeds = append(set.Feeds, neighbor)
		}
	}
	if set.Routes != nil {
		set.Sessions = endpointsOf(c, own)
	}
	return set
}

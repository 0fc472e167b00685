package speaker

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/session"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

const (
	// maxFlows bounds the memory that one neighbor's FlowSpec routes take.
	maxFlows = 50_000
	// flowSettleTime stands in for the End-of-RIB of a neighbor that sends none.
	flowSettleTime = 5 * time.Second
)

// flowTable is the FlowSpec routes of one session, which end with it.
type flowTable struct {
	routes map[wire.Flow]*wire.Attrs
	ended  wire.Families
	// version is the speaker's count of changes at this table's last one.
	version uint64
}

// FlowFeed is a session that carries FlowSpec.
type FlowFeed struct {
	Neighbor netip.Addr
	// Routes belongs to the speaker, and is valid until its next event.
	Routes map[wire.Flow]*wire.Attrs
	// Version differs whenever Routes does.
	Version uint64
	// Complete is set once the neighbor has sent all its routes.
	Complete bool
}

func (s *Speaker) applyFlows(c *conn, u *session.Updates) {
	t := &c.flows
	t.ended |= u.EndOfFlows
	if u.FlowFault != nil && !c.warned["flowspec"] {
		c.warned["flowspec"] = true
		s.log.Warn("ignoring a malformed FlowSpec route", "neighbor", c.Address, "cause", u.FlowFault)
	}
	for _, change := range u.Flows {
		s.flowChanges++
		t.version = s.flowChanges
		switch {
		case change.Attrs == nil:
			delete(t.routes, change.Flow)
		case t.routes == nil:
			t.routes = map[wire.Flow]*wire.Attrs{change.Flow: change.Attrs}
		case len(t.routes) < maxFlows || t.routes[change.Flow] != nil:
			t.routes[change.Flow] = change.Attrs
		default:
			c.problems["flowspec"] = fmt.Sprintf("has sent more than %d FlowSpec routes, and the rest are ignored; reset it once it has fewer", maxFlows)
		}
	}
}

// FlowFeeds returns the established sessions that carry FlowSpec.
func (s *Speaker) FlowFeeds(now time.Time) (feeds []FlowFeed) {
	for _, c := range s.up {
		if c.Open.FlowSpec != 0 {
			complete := c.Open.FlowSpec&^c.flows.ended == 0 || now.Sub(c.since) > flowSettleTime
			feeds = append(feeds, FlowFeed{c.Address, c.flows.routes, c.flows.version, complete})
		}
	}
	return feeds
}

// ValidateFlow says why a neighbor's FlowSpec route is not feasible, if it is not.
// to is its destination, and is unset if it has none. A route that came by eBGP must
// pass the checks of RFC 8955, section 6, as RFC 9117 revises them.
func (s *Speaker) ValidateFlow(neighbor netip.Addr, a *wire.Attrs, to netip.Prefix) error {
	p := s.peers[neighbor]
	switch {
	case a.Path.Contains(s.self.ASN), a.Originator == s.self.RouterID:
		return errors.New("it has come back to us in a loop")
	case p.ASN == s.self.ASN:
		return nil
	case !to.IsValid():
		return errors.New("it came by eBGP and has no destination prefix")
	}
	t := s.Family(to.Addr()).table
	var best *rib.Path
	for bits := to.Bits(); bits >= 0 && best == nil; bits-- {
		ranked := t.Ranked(t.Index().Find(netip.PrefixFrom(to.Addr(), bits).Masked()))
		if len(ranked) > 0 && ranked[0].Fate != rib.Unusable {
			best = new(ranked[0])
		}
	}
	if best == nil {
		return fmt.Errorf("there is no unicast route to %s", to)
	}
	firstAS := func(path wire.ASPath) uint32 {
		_, first, _ := path.Summary()
		return first
	}
	neighborAS := firstAS(t.Attrs(best.Attrs).Path)
	if best.From.Addr != neighbor || neighborAS != firstAS(a.Path) {
		return fmt.Errorf("the best unicast route to %s is from %s, by AS %d", to, best.From.Addr, cmp.Or(neighborAS, s.self.ASN))
	}
	for at, inside := range t.Index().Inside(to) {
		for _, other := range t.Ranked(at) {
			if inside != to && other.Fate != rib.Unusable && firstAS(t.Attrs(other.Attrs).Path) != neighborAS {
				return fmt.Errorf("%s, which is more specific, has a route from another AS", inside)
			}
		}
	}
	return nil
}

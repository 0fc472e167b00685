// Package controller is a route server's part of the fabric. It combines the nodes'
// reports into a map, assigns keys, keeps the operator's drains and pins, and relieves
// congested links.
//
// Controllers do not talk to each other. What must stay the same between them, a
// relay's key and a box's moves, is in the nodes' reports, and each controller takes
// it from there.
package controller

import (
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
	"github.com/asnfwd/asnfwd/internal/features/fabric/lldp"
	"github.com/asnfwd/asnfwd/internal/features/fabric/message"
	"github.com/asnfwd/asnfwd/internal/features/fabric/relief"
	"github.com/asnfwd/asnfwd/internal/features/fabric/topology"
	"github.com/asnfwd/asnfwd/internal/schedule"
)

const (
	// reportTimeout is how long a report counts as fresh.
	reportTimeout = message.Interval + channel.Timeout
	// startupWait is how long a starting controller waits for every node to report.
	startupWait = channel.ReconnectTime + channel.Timeout
)

// Settings is the route_server.fabric section.
type Settings struct {
	Paths     int
	Threshold float64 // share of a link's capacity, above 0 and at most 1
	Slices    map[string][]string
}

// Options describe a controller.
type Options struct {
	Settings
	// ID is the route server's router ID.
	ID netip.Addr
	// Nodes has the address of each neighbor that may report, and whether it is a
	// box. The zero address is this daemon's own node.
	Nodes map[netip.Addr]bool
}

// Controller belongs to one goroutine, and reads no clock.
type Controller struct {
	options Options
	log     *slog.Logger
	started time.Time
	reports map[netip.Addr]*received
	// settled is set once the controller knows enough to send a map. Until then, boxes
	// keep the map that they have.
	settled bool
	// stale is set when the survey must be rebuilt from the reports.
	stale bool

	rules *schedule.Book[topology.Rule]

	relief  relief.Relief
	decided time.Time

	survey   survey
	surveyed time.Time
	// addresses has the BGP neighbor address of each node, by name.
	addresses map[string]netip.Addr
	warnings  []string
	current   topology.Map
	grants    map[netip.Addr]message.Grant
}

type received struct {
	message.Report
	at time.Time
}

// New returns a controller with the drains and pins that a directory holds.
func New(o Options, stateDir string, log *slog.Logger, now time.Time) *Controller {
	c := &Controller{log: log, started: now, reports: map[netip.Addr]*received{}}
	c.rules = schedule.Open[topology.Rule](stateDir, rulesFormat, log)
	c.Configure(o)
	return c
}

// Close waits until the stored rules are written. It must not be called from the
// controller's goroutine while Steer may be running.
func (c *Controller) Close() { c.rules.Wait() }

// Configure applies new options.
func (c *Controller) Configure(o Options) {
	c.options, c.stale = o, true
	maps.DeleteFunc(c.reports, func(from netip.Addr, r *received) bool { return !c.admits(from, r.Report) })
}

func (c *Controller) admits(from netip.Addr, r message.Report) bool {
	box, known := c.options.Nodes[from]
	return known && box == r.Box && config.CheckName(r.Name) == nil && len(r.Ports) <= label.MaxPorts
}

// Report takes a node's report.
func (c *Controller) Report(from netip.Addr, r message.Report, now time.Time) {
	if !c.admits(from, r) {
		return
	}
	was := c.reports[from]
	c.stale = c.stale || was == nil || !reflect.DeepEqual(withoutRates(was.Report), withoutRates(r))
	c.reports[from] = &received{r, now}
	if r.Box && r.Controller.IsValid() && (!c.settled || r.Controller != c.options.ID) {
		c.relief.Adopt(r.Name, r.Moves, now)
	}
}

// withoutRates returns a report without the fields that change every second.
func withoutRates(r message.Report) message.Report {
	r.Rates, r.Ports = nil, slices.Clone(r.Ports)
	for i := range r.Ports {
		r.Ports[i].Rate = 0
	}
	return r
}

// Update does what is due, and reports whether Map or Grants has changed.
func (c *Controller) Update(now time.Time) (changed bool) {
	due := now.Sub(c.decided) >= message.Interval || slices.ContainsFunc(c.rules.Rules(), func(r topology.Rule) bool {
		return r.Over(now) || r.Scheduled(c.surveyed) && !r.Scheduled(now)
	})
	if !c.stale && !due {
		return false
	}
	for _, r := range c.rules.Expire(now) {
		c.log.Info("a rule of the fabric has expired", "rule", r.String())
	}
	c.takeSurvey(now)
	c.settled = c.settled || len(c.reports) == len(c.options.Nodes) || now.Sub(c.started) > startupWait
	if !c.settled {
		c.decided = now
		return false
	}
	next, grants := c.buildMap(now)
	if due {
		c.relieve(next, now)
	}
	next.Moves = c.relief.Moves()
	changed = !reflect.DeepEqual(next, c.current) || !maps.Equal(grants, c.grants)
	c.logLinks(next)
	c.current, c.grants = next, grants
	return changed
}

// Map returns what boxes are to be told, or false if it is too early.
func (c *Controller) Map() (topology.Map, bool) { return c.current, c.settled }

// Grants returns what each relay is to be told.
func (c *Controller) Grants() map[netip.Addr]message.Grant { return c.grants }

func (c *Controller) takeSurvey(now time.Time) {
	c.survey, c.warnings, c.stale, c.surveyed = survey{members: map[string]*member{}}, nil, false, now
	holders := c.addresses
	c.addresses = map[string]netip.Addr{}
	for _, from := range slices.SortedFunc(maps.Keys(c.reports), netip.Addr.Compare) {
		r := c.reports[from]
		m := &member{Report: r.Report, fresh: now.Sub(r.at) < reportTimeout}
		// If two nodes have the same name, the one that is already in the map stays.
		first := c.survey.members[r.Name]
		if first != nil {
			c.warnings = append(c.warnings, fmt.Sprintf("fabric: the neighbors %s and %s are both named %s, and only one is used; give the other its own `name`", c.addresses[r.Name], from, r.Name))
			if first.fresh && (!m.fresh || holders[r.Name] != from) {
				continue
			}
		}
		c.survey.members[r.Name], c.addresses[r.Name] = m, from
	}
	c.survey.addUnreported(func(box bool) bool {
		for address, isBox := range c.options.Nodes {
			if isBox == box && c.reports[address] == nil {
				return true
			}
		}
		return false
	})
	c.survey.addCables()
}

// buildMap returns the map and the relays' keys. A relay is left out of the map until
// it reports the key that it was assigned.
func (c *Controller) buildMap(now time.Time) (topology.Map, map[netip.Addr]message.Grant) {
	m := topology.Map{Controller: c.options.ID, Nodes: []topology.Node{}, Paths: c.options.Paths, Slices: c.options.Slices, Rules: inForce(c.rules.Rules(), now)}
	keys, grants := c.assignKeys(), map[netip.Addr]message.Grant{}
	usable := map[string]bool{}
	for _, name := range c.survey.names() {
		n := c.survey.members[name]
		if !n.Box && !n.Unheard {
			grants[c.addresses[name]] = message.Grant{Key: keys[name], Replaces: n.Key}
		}
		usable[name] = !n.unconfigured && (n.Box || n.Key == keys[name])
		if usable[name] {
			m.Nodes = append(m.Nodes, n.Node)
		}
	}
	for _, cable := range c.survey.cables {
		switch {
		case !usable[cable.A.Node] || !usable[cable.B.Node]:
		case cable.state == lldp.Up:
			m.Links = append(m.Links, cable.Link)
		case cable.state == lldp.Flapping && !cable.broken:
			m.Damped = append(m.Damped, cable.Link)
		}
	}
	return m, grants
}

func (c *Controller) assignKeys() map[string]uint32 {
	inUse := map[string]uint32{}
	for _, n := range c.current.Nodes {
		inUse[n.Name] = n.Key
	}
	for _, name := range c.survey.names() {
		n := c.survey.members[name]
		if n.fresh {
			maps.Copy(inUse, n.Keys)
		}
	}
	var claims []label.Claim
	for name, n := range c.survey.members {
		if !n.Box && !n.unconfigured {
			claims = append(claims, label.Claim{Name: name, Ports: len(n.Ports), Held: n.Key, InUse: inUse[name]})
		}
	}
	// A relay that we do not know may be in another controller's map.
	for name, key := range inUse {
		if c.survey.members[name] == nil && key != 0 {
			claims = append(claims, label.Claim{Name: name, InUse: key})
		}
	}
	return label.Assign(claims)
}

func (c *Controller) relieve(m topology.Map, now time.Time) {
	c.decided = now
	f := relief.Figures{Map: m, Threshold: c.options.Threshold, Loads: map[topology.End]relief.Load{}, Rates: map[string]map[string]float64{}}
	for _, cable := range c.survey.cables {
		if cable.capacity > 0 && cable.state == lldp.Up {
			f.Loads[cable.A], f.Loads[cable.B] = relief.Load{Rate: cable.rates[0], Capacity: cable.capacity}, relief.Load{Rate: cable.rates[1], Capacity: cable.capacity}
		}
	}
	// Only the controller whose map a box uses decides for it.
	for name, n := range c.survey.members {
		if n.fresh && n.Controller == c.options.ID {
			f.Rates[name] = n.Rates
		}
	}
	for _, change := range c.relief.Decide(f, now) {
		attrs := []any{"from", change.From, "to", change.To, "bits_per_second", change.Rate}
		if change.Link.Node == "" {
			c.log.Info("moved a pair of boxes back to its own path", attrs...)
		} else {
			p, _, _ := c.survey.port(change.Link)
			c.log.Info("moved a pair of boxes off a congested link", append(attrs, "link", change.Link.Node+" "+p.Peer.Node, "link_bits_per_second", p.Rate)...)
		}
	}
}

func (c *Controller) logLinks(next topology.Map) {
	works := map[[2]topology.End]bool{}
	for _, l := range c.current.Links {
		works[[2]topology.End{l.A, l.B}] = true
	}
	for _, cable := range c.survey.cables {
		if works[[2]topology.End{cable.A, cable.B}] && cable.state != lldp.Up {
			c.log.Warn("a link of the fabric is not used", "link", cable.A.Node+" "+cable.B.Node, "state", cable.state, "reason", cable.reason)
		}
	}
	if len(next.Links) > len(c.current.Links) {
		c.log.Info("the fabric has more links", "nodes", len(next.Nodes), "links", len(next.Links))
	}
}

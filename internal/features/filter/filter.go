// Package filter drops and limits packets at a box's edge ports: by the rules and
// source checks of its configuration, and by the FlowSpec routes that its route
// servers have learned. Package acl defines what a rule does to a packet.
package filter

import (
	"bytes"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/statefile"
)

// Feature is box.filters, box.source_check, FlowSpec, and the command `filters`.
var Feature = component.Feature{
	Name:    "filter",
	Config:  func() config.Section { return new(settings) },
	Command: newCommand,
	Topics:  []channel.Topic{topic},
	New: func(h *component.Host) (component.Component, error) {
		f := &filters{host: h}
		control.Answer(h.Control, listRoute, f.list)
		return f, nil
	},
}

// upkeep is how often a box reports its counts, and the machine's addresses are read.
const upkeep = time.Second

type filters struct {
	host *component.Host
	// Each is nil unless the daemon has that role.
	server *server
	box    *box
	keeper *statefile.Keeper[stored]

	// own has the machine's addresses, but is not kept up while there are no rules.
	own []netip.Prefix
	// filtered is the answer to component.Filtered.
	filtered []netip.Prefix
	// published is the route server's latest rules, and reported the box's latest report.
	published ruleSet
	reported  []byte
	// These say that the boxes and the datapath have yet to hear of a change.
	unpublished, unenforced bool
	nextUpkeep              time.Time
}

func (f *filters) Handle(event component.Event) error {
	switch e := event.(type) {
	case component.Start:
		f.start(e)
	case component.Reloading:
		return f.reload(e.Config)
	case component.Reloaded:
		f.unpublished = true
	case component.Tick:
		f.tick(e.Now)
	case component.Message:
		return f.receive(e)
	case component.Stop:
		if f.keeper != nil {
			f.keeper.Close()
		}
	case *component.Filtered:
		e.To = append(e.To, f.filtered...)
	case *component.Status:
		e.Warnings = append(e.Warnings, f.warnings()...)
	case *component.Scrape:
		f.addMetrics(e.Metrics)
	}
	return nil
}

func (f *filters) start(e component.Start) {
	h, now := f.host, time.Now()
	var before stored
	f.keeper, before = statefile.Keep[stored](h.Config.StateDir, storeFormat)
	f.readOwnAddresses()
	if h.Config.RouteServer != nil {
		f.published, f.unpublished = before.Servers[channel.Local], true
		f.server = newServer(h, f.published, now)
	}
	if h.Config.Box != nil {
		f.box = newBox(h, before.Servers, now)
		f.box.expire(now)
		policy := f.box.policy(h.Config, f.own)
		if e.Datapath != nil {
			e.Datapath.Policy = policy
		}
		h.Go(f.installPolicies)
	}
	f.filtered = destinations(f.rules())
}

func (f *filters) installPolicies(ctx context.Context) {
	for {
		select {
		case <-f.box.installer.wake:
			_ = f.box.installer.install(f.host.Datapath, nil) // It becomes a warning, and is tried again.
		case <-ctx.Done():
			return
		}
	}
}

func (f *filters) reload(next *config.Config) error {
	if f.box == nil || next.Box == nil {
		return nil
	}
	f.readOwnAddresses()
	if err := f.box.installer.install(f.host.Datapath, new(f.box.policy(next, f.own))); err != nil {
		f.unenforced = true // by the configuration that stays
		return fmt.Errorf("box.filters: %w", err)
	}
	f.filtered = destinations(f.rules())
	return nil
}

// rules returns the daemon's own, in the order in which they apply.
func (f *filters) rules() []*rule {
	switch {
	case f.server == nil && f.box == nil:
		return nil
	case f.server == nil:
		return f.box.rules()
	case f.box == nil:
		return f.server.rules
	}
	return slices.Concat(f.box.configured, f.server.rules)
}

func (f *filters) readOwnAddresses() {
	own, err := ownAddresses()
	if err == nil && !slices.Equal(own, f.own) {
		f.unpublished, f.unenforced, f.own = true, f.unenforced || f.filtered != nil, own
	}
}

func (f *filters) receive(m component.Message) error {
	isBox := slices.ContainsFunc(f.host.Config.BGP.Neighbors, func(n config.Neighbor) bool { return n.Address == m.From && n.Box })
	switch {
	case isBox:
		return channel.Decode(m.Message, func(r report) { f.server.reports[m.From] = r })
	case f.box != nil && f.server == nil:
		return channel.Decode(m.Message, func(set ruleSet) { f.take(m.From, set, m.Now) })
	}
	return nil
}

func (f *filters) take(server netip.Addr, set ruleSet, now time.Time) {
	f.unenforced = f.unenforced || len(set.Routes)+len(f.box.learned) > 0
	f.box.servers[server] = &received{set, true, now}
}

func (f *filters) tick(now time.Time) {
	if !now.Before(f.nextUpkeep) {
		f.nextUpkeep = now.Add(upkeep)
		f.keepUp(now)
	}
	changed := f.server != nil && f.publish(now)
	if f.box != nil && (f.box.expire(now) || f.unenforced) {
		f.readOwnAddresses()
		f.box.installer.offer(f.box.policy(f.host.Config, f.own))
		f.unenforced, changed = false, true
	}
	if changed {
		f.filtered = destinations(f.rules())
		f.store()
	}
}

// publish hands the route server's rules to the boxes if they have changed.
func (f *filters) publish(now time.Time) bool {
	f.unpublished = f.server.follow(now) || f.unpublished
	// After a start, an empty list would take away rules that are about to come again.
	if !f.unpublished || len(f.server.rules)+len(f.published.Routes) == 0 && f.server.awaited(now) != nil {
		return false
	}
	f.readOwnAddresses()
	f.published, f.unpublished = f.server.ruleSet(f.host.Config, f.own), false
	f.host.Channel.Send(topic, channel.Everyone, channel.Encode(f.published))
	if f.box != nil {
		f.take(channel.Local, f.published, now)
	}
	return true
}

func (f *filters) keepUp(now time.Time) {
	if f.filtered != nil {
		f.readOwnAddresses()
	}
	if f.server != nil {
		for address := range f.server.reports {
			if f.host.Channel.Peer(address, now).State == channel.Absent {
				delete(f.server.reports, address)
			}
		}
	}
	if f.box == nil {
		return
	}
	f.unenforced = f.unenforced || f.box.installer.fault() != nil
	if f.server == nil && (f.reported != nil || len(f.box.configured)+len(f.box.learned) > 0) {
		text := channel.Encode(f.box.report(f.counts()))
		if !bytes.Equal(text, f.reported) {
			f.host.Channel.Send(topic, channel.Everyone, text)
		}
		f.reported = text
	}
}

func (f *filters) counts() map[string]acl.Count {
	if f.host.Datapath == nil {
		return map[string]acl.Count{}
	}
	return f.host.Datapath.RuleCounts()
}

func (f *filters) store() {
	content := stored{Version: storeFormat.Version, Servers: map[netip.Addr]ruleSet{}}
	if len(f.published.Routes) > 0 {
		content.Servers[channel.Local] = f.published
	}
	if f.server == nil {
		for address, r := range f.box.servers {
			if len(r.Routes) > 0 {
				content.Servers[address] = r.ruleSet
			}
		}
	}
	f.keeper.Set(content, len(content.Servers) == 0)
}

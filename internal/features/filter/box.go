package filter

import (
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/config"
)

// box is a box's part: it joins its own rules and its route servers' into one policy.
type box struct {
	host *component.Host
	// servers has what each route server last sent. The daemon's own is channel.Local.
	servers map[netip.Addr]*received
	// configured and learned are the rules of the latest policy.
	configured, learned []*rule
	installer           installer
}

type received struct {
	ruleSet
	// current is set while the session that brought the rules is up, and lastCurrent is when it last was.
	current     bool
	lastCurrent time.Time
}

func newBox(h *component.Host, before map[netip.Addr]ruleSet, now time.Time) *box {
	b := &box{host: h, servers: map[netip.Addr]*received{}, installer: installer{wake: make(chan struct{}, 1)}}
	for address, set := range before {
		b.servers[address] = &received{ruleSet: set, lastCurrent: now}
	}
	return b
}

// expire forgets the rules of route servers that are gone, and reports whether
// there were any. They last as the routes of a lost route server do, but end sooner
// where another one knows better.
func (b *box) expire(now time.Time) (changed bool) {
	limit := b.host.Config.BGP.StaleTime
	var covered []netip.Addr
	for address, r := range b.servers {
		connected := b.host.Channel.Peer(address, now).Connected()
		r.current = r.current && (connected || address == channel.Local)
		if r.current {
			r.lastCurrent, covered = now, append(covered, r.Feeds...)
		}
		if connected {
			limit = b.host.Config.BGP.RestartTime
		}
	}
	for address, r := range b.servers {
		if r.current {
			continue
		}
		isCovered := func(one route) bool { return slices.Contains(covered, one.Source) }
		removed := !slices.ContainsFunc(b.host.Config.BGP.Neighbors, func(n config.Neighbor) bool { return n.Address == address })
		if now.Sub(r.lastCurrent) > limit || removed && (address != channel.Local || b.host.Config.RouteServer == nil) {
			delete(b.servers, address)
			changed = true
		} else if slices.ContainsFunc(r.Routes, isCovered) {
			r.Routes, changed = slices.DeleteFunc(slices.Clone(r.Routes), isCovered), true
		}
	}
	return changed
}

// policy puts the operator's rules first, then those that protect the sessions, and then FlowSpec's.
func (b *box) policy(c *config.Config, own []netip.Prefix) acl.Policy {
	s := config.SectionOf[settings](c)
	learned, protection := b.parseLearned(), endpointsOf(c, own).protection()
	for _, address := range slices.SortedFunc(maps.Keys(b.servers), netip.Addr.Compare) {
		if address != channel.Local && len(b.servers[address].Routes) > 0 {
			protection = append(protection, b.servers[address].Sessions.protection()...)
		}
	}
	p := acl.Policy{SourceChecks: s.sourceChecks}
	if c.IPv6() && len(s.rules)+len(learned) > 0 {
		p.Rules = append(p.Rules, neighborDiscovery(own))
	}
	for _, r := range s.rules {
		p.Rules = append(p.Rules, r.Rule)
	}
	if len(learned) > 0 {
		p.Rules = append(p.Rules, protection...)
	}
	room := acl.Capacity
	for _, r := range p.Rules {
		room -= r.Size() + 2*len(r.Ports)
	}
	fit(learned, b.learned, acl.MaxRules-len(s.rules), room)
	for _, r := range learned {
		if r.state == active {
			p.Rules = append(p.Rules, r.Rule)
		}
	}
	b.configured, b.learned = s.rules, learned
	p.GuardsMachine = slices.ContainsFunc(own, policy.NewPrefixes(destinations(b.rules())).Covers)
	return p
}

func (b *box) rules() []*rule { return slices.Concat(b.configured, b.learned) }

func (b *box) parseLearned() (rules []*rule) {
	known := make(map[string]*rule, len(b.learned))
	for _, r := range b.learned {
		known[r.ID] = r
	}
	for _, server := range b.servers {
		for _, one := range server.Routes {
			r := known[one.id()]
			if r == nil || r.state != active {
				r = one.parse()
			}
			rules = append(rules, r)
		}
	}
	return inOrder(rules)
}

func (b *box) report(counts map[string]acl.Count) (r report) {
	r.Configured, r.Counts = describe(b.configured, counts), map[string]acl.Count{}
	for _, one := range b.learned {
		if counts[one.ID].Packets > 0 {
			r.Counts[one.ID] = counts[one.ID]
		}
	}
	return r
}

// installer gives the datapath the latest policy. That waits for the kernel, so
// apart from a reload it is done off the loop.
type installer struct {
	wake    chan struct{}
	next    atomic.Pointer[acl.Policy]
	failure atomic.Pointer[error]
	mu      sync.Mutex
}

func (i *installer) offer(p acl.Policy) {
	i.next.Store(&p)
	select {
	case i.wake <- struct{}{}:
	default:
	}
}

// install puts a policy in force or, with nil, the one that was last offered.
func (i *installer) install(d *datapath.Datapath, p *acl.Policy) error {
	i.mu.Lock()
	defer i.mu.Unlock()
	offered := i.next.Swap(nil)
	if p == nil {
		p = offered
	}
	if p == nil || d == nil {
		return nil
	}
	err := d.SetPolicy(*p)
	i.failure.Store(&err)
	return err
}

// fault returns why the latest policy is not in force, or nil.
func (i *installer) fault() error {
	err := i.failure.Load()
	if err == nil {
		return nil
	}
	return *err
}

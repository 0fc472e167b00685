// Package probe decides which gateways to probe by ARP or neighbor solicitation,
// and judges them by their answers. It sends nothing itself.
package probe

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
)

const (
	// missLimit is how many probes in a row a gateway may leave unanswered.
	missLimit = 3
	// A port gets one probe of each family in this time, on average, and at most
	// maxPerRound at once. Exchanges shut down ports that send many more.
	probeSpacing = 75 * time.Millisecond
	maxPerRound  = 8
	// silentEvery is the rounds between the broadcasts for a gateway that does not answer.
	silentEvery = 16
)

// Prober tells which gateways have stopped answering. It counts rounds
// rather than time, and takes in the replies just before it judges, so a
// process that was kept waiting blames nobody for that.
type Prober struct {
	gateways map[kernel.Hop]*gateway
	// credit is the time that each port has saved up for probes.
	credit map[segment]time.Duration
	// recalled has the gateways that answered an earlier process, and whether they
	// still did at its end. It also keeps those that are no longer watched.
	recalled map[netip.Addr]bool
}

// segment is a port in one address family.
type segment struct {
	link int
	ipv6 bool
}

type gateway struct {
	mac      [6]byte // zero until it has answered this process
	answered bool    // this process or an earlier one
	misses   int     // probes sent since the last answer
	idle     int     // rounds since the last probe
	dead     bool
	known    bool // answered, as of the last round
}

// Recall takes what Memory returned in an earlier process.
func (p *Prober) Recall(alive map[netip.Addr]bool) { p.recalled = alive }

// Memory returns the gateways that have ever answered, and whether each still
// does. Without it, a restart would take a dead gateway for one that ignores probes.
func (p *Prober) Memory() map[netip.Addr]bool {
	const maxUnwatched = 4096
	alive := map[netip.Addr]bool{}
	for address, was := range p.recalled {
		if len(p.recalled) <= maxUnwatched+len(p.gateways) || !was {
			alive[address] = was
		}
	}
	for hop, g := range p.gateways {
		if g.answered {
			alive[hop.Gateway] = !g.dead
		}
	}
	return alive
}

// Watch sets the gateways to probe, keeping what is known of each.
func (p *Prober) Watch(hops []kernel.Hop) {
	next := make(map[kernel.Hop]*gateway, len(hops))
	for _, hop := range hops {
		next[hop] = cmp.Or(next[hop], p.gateways[hop])
		if next[hop] == nil {
			_, answered := p.recalled[hop.Gateway]
			next[hop] = &gateway{answered: answered, dead: p.Dead(hop), idle: silentEvery}
		}
	}
	for hop := range p.gateways {
		if next[hop] == nil {
			p.recalled = p.Memory()
			break
		}
	}
	p.gateways = next
}

// Heard takes a gateway's answer.
func (p *Prober) Heard(from kernel.Hop, mac [6]byte) {
	g := p.gateways[from]
	if g != nil {
		g.mac, g.answered, g.misses = mac, true, 0
	}
}

// Round judges each gateway, asks those whose turn it is, and reports whether
// Memory has changed. traffic has each gateway's recent bytes, in any unit. ask is
// given a zero address to broadcast.
func (p *Prober) Round(interval time.Duration, traffic map[kernel.Hop]float64, ask func(kernel.Hop, [6]byte)) (changed bool) {
	waiting := map[segment][]kernel.Hop{}
	for hop, g := range p.gateways {
		// One that has never answered may simply not answer probes.
		dead := g.answered && (g.misses >= missLimit || g.dead && g.mac == [6]byte{})
		changed = changed || dead != g.dead || g.answered != g.known
		g.dead, g.known = dead, g.answered
		g.idle++
		// With no address to ask by unicast, a gateway is asked only now and then.
		if g.mac != [6]byte{} || g.answered && g.misses < missLimit || g.idle >= silentEvery {
			on := segment{hop.Link, hop.Gateway.Is6()}
			waiting[on] = append(waiting[on], hop)
		}
	}
	credit := map[segment]time.Duration{}
	for on, hops := range waiting {
		saved := p.credit[on] + interval
		allowed := int(saved / probeSpacing)
		credit[on] = saved % probeSpacing
		for _, hop := range p.mostUrgent(hops, traffic, min(allowed, maxPerRound)) {
			g := p.gateways[hop]
			// Exchanges frown on broadcasts. They are sent only after a miss, in
			// case the MAC address has changed, and then ever more rarely.
			if g.misses > 0 && (g.misses <= missLimit || g.misses%silentEvery == 0) {
				ask(hop, [6]byte{})
			} else {
				ask(hop, g.mac)
			}
			g.misses, g.idle = g.misses+1, 0
		}
	}
	p.credit = credit
	return changed
}

// mostUrgent picks the gateways of one port that get this round's probes. One that
// has just missed a probe comes first. Of the other probes, half are shared out by
// traffic and half evenly.
func (p *Prober) mostUrgent(hops []kernel.Hop, traffic map[kernel.Hop]float64, count int) []kernel.Hop {
	if len(hops) <= count {
		return hops
	}
	total := 1.0
	for _, hop := range hops {
		total += traffic[hop]
	}
	urgency := make(map[kernel.Hop]float64, len(hops))
	for _, hop := range hops {
		g := p.gateways[hop]
		share := traffic[hop]/total + 1/float64(len(hops))
		urgency[hop] = float64(g.idle) * share
		if g.answered && !g.dead && g.misses > 0 {
			urgency[hop] += 1e6
		}
	}
	slices.SortFunc(hops, func(a, b kernel.Hop) int { return cmp.Compare(urgency[b], urgency[a]) })
	return hops[:count]
}

// Dead reports whether a gateway that once answered has stopped.
func (p *Prober) Dead(hop kernel.Hop) bool {
	g := p.gateways[hop]
	if g != nil {
		return g.dead
	}
	alive, answered := p.recalled[hop.Gateway]
	return answered && !alive
}

// MAC returns the address that a gateway answers from, if it does.
func (p *Prober) MAC(hop kernel.Hop) (mac [6]byte, ok bool) {
	g := p.gateways[hop]
	if g != nil && !g.dead {
		mac = g.mac
	}
	return mac, mac != [6]byte{}
}

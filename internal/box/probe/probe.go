// Package probe judges gateways by the probes that they answer. It sends none itself.
package probe

import (
	"github.com/asnfwd/asnfwd/internal/box/kernel"
)

// missLimit is how many probes in a row a gateway may leave unanswered.
const missLimit = 3

// Prober tells which gateways have stopped answering. It counts rounds
// rather than time, and takes in the replies just before it judges, so a
// process that was kept waiting blames nobody for that.
type Prober struct {
	gateways map[kernel.Hop]*gateway
}

type gateway struct {
	mac    [6]byte // zero until it has answered
	misses int     // probes sent since the last answer
	dead   bool
}

// Watch sets the gateways to probe, keeping what is known of each.
func (p *Prober) Watch(hops []kernel.Hop) {
	next := make(map[kernel.Hop]*gateway, len(hops))
	for _, hop := range hops {
		if next[hop] = p.gateways[hop]; next[hop] == nil {
			next[hop] = &gateway{}
		}
	}
	p.gateways = next
}

// Heard takes a gateway's answer.
func (p *Prober) Heard(from kernel.Hop, mac [6]byte) {
	if g := p.gateways[from]; g != nil {
		g.mac, g.misses = mac, 0
	}
}

// Round judges each gateway, asks it again, and reports whether a verdict
// changed. ask is given a zero address to broadcast.
func (p *Prober) Round(ask func(kernel.Hop, [6]byte)) (changed bool) {
	for hop, g := range p.gateways {
		// One that has never answered may simply not answer probes.
		dead := g.misses >= missLimit && g.mac != [6]byte{}
		changed = changed || dead != g.dead
		g.dead = dead

		// Exchanges frown on broadcasts. They are sent only after a miss, in
		// case the MAC address has changed, and then ever more rarely.
		const rarely = 16
		switch {
		case g.misses > 0 && g.misses <= missLimit, g.misses%rarely == 0 && (g.misses > 0 || g.mac == [6]byte{}):
			ask(hop, [6]byte{})
		case g.mac != [6]byte{}:
			ask(hop, g.mac)
		}
		g.misses++
	}
	return changed
}

// Dead reports whether a gateway that once answered has stopped.
func (p *Prober) Dead(hop kernel.Hop) bool {
	g := p.gateways[hop]
	return g != nil && g.dead
}

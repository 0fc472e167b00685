package onepass

import (
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/sampler"
	"github.com/asnfwd/asnfwd/translate"
)

// choose answers for a packet, and gives it its one chance to be sampled when it arrives.
func (c *chooser) choose(q question) answer {
	if q.mark != markArrived || !c.PickSample(sampler.Arrival{Packet: q.data, Length: q.length, Port: q.input}, q.aggregate) {
		return c.decide(q)
	}
	a := c.decide(q)
	// These drops are not counted yet.
	var pending translate.Counters
	switch {
	case a.mark&askAgainMask == markAskAgain:
		pending = 1 << (a.mark - doomedMark(0))
	case a.mark == kernel.MarkByRules:
		pending = 1 << translate.DropTTLExpired
	}
	c.FinishSample(pending)
	return a
}

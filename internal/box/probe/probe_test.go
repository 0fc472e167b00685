package probe

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
)

const interval = 300 * time.Millisecond

func TestProberCountsRoundsAndSparesTheSilent(t *testing.T) {
	talker, silent := kernel.Hop{Link: 1}, kernel.Hop{Link: 2}
	var p Prober
	p.Watch([]kernel.Hop{talker, silent})
	broadcasts := map[kernel.Hop]int{}
	round := func() bool {
		return p.Round(interval, nil, func(hop kernel.Hop, mac [6]byte) {
			if mac == [6]byte{} {
				broadcasts[hop]++
			}
		})
	}
	for i := range 160 {
		// The second round notes that the talker answers.
		if round() != (i == 1) {
			t.Fatal("a verdict changed while nothing did")
		}
		p.Heard(talker, [6]byte{2})
	}
	if broadcasts[talker] != 1 || broadcasts[silent] > 16 {
		t.Errorf("broadcasts: %v", broadcasts)
	}
	var verdicts []bool
	for range missLimit + 1 {
		round()
		verdicts = append(verdicts, p.Dead(talker))
	}
	if slices.Index(verdicts, true) != missLimit || p.Dead(silent) {
		t.Errorf("verdicts %v; the silent one is dead: %v", verdicts, p.Dead(silent))
	}
}

// exchange is a LAN whose gateways answer at once, unless they are off.
type exchange struct {
	Prober
	hops    []kernel.Hop
	traffic map[kernel.Hop]float64
	off     map[kernel.Hop]bool
}

func newExchange(gateways int, memory map[netip.Addr]bool) *exchange {
	x := &exchange{traffic: map[kernel.Hop]float64{}, off: map[kernel.Hop]bool{}}
	for i := range gateways {
		x.hops = append(x.hops, kernel.Hop{Link: 1, Gateway: netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)})})
	}
	x.Recall(memory)
	x.Watch(x.hops)
	return x
}

// round returns the number of probes.
func (x *exchange) round() (probes int) {
	var answering []kernel.Hop
	x.Round(interval, x.traffic, func(hop kernel.Hop, _ [6]byte) {
		probes++
		if !x.off[hop] {
			answering = append(answering, hop)
		}
	})
	for _, hop := range answering {
		x.Heard(hop, [6]byte{2})
	}
	return probes
}

func (x *exchange) timeToFind(hop kernel.Hop) (took time.Duration) {
	for x.off[hop] = true; !x.Dead(hop) && took < time.Hour; took += interval {
		x.round()
	}
	return took
}

func TestAPortGetsFewProbesAndTheBusiestExitMost(t *testing.T) {
	for _, gateways := range []int{200, 2000} {
		x := newExchange(gateways, nil)
		busy, idle := x.hops[7], x.hops[8]
		x.traffic[busy], x.traffic[x.hops[9]] = 6e9, 4e9
		for range gateways {
			probes := x.round()
			if probes > 4 {
				t.Fatalf("%d probes in one round, for %d gateways", probes, gateways)
			}
		}
		took := x.timeToFind(busy)
		if took > 5*interval {
			t.Errorf("of %d gateways, the busiest was found dead after %v", gateways, took)
		}
		// The manual gives this bound.
		took, bound := x.timeToFind(idle), time.Duration(gateways)*150*time.Millisecond+4*interval
		if took > bound {
			t.Errorf("of %d gateways, an idle one was found dead after %v, want at most %v", gateways, took, bound)
		}
	}
}

func TestNoRestartOrFlapBringsAGatewayBack(t *testing.T) {
	first := newExchange(3, nil)
	dead, diesMeanwhile, alive := first.hops[0], first.hops[1], first.hops[2]
	first.round()
	first.timeToFind(dead)
	first.Watch(nil)
	first.Watch(first.hops)
	if !first.Dead(dead) {
		t.Error("it is alive after its route came and went")
	}

	second := newExchange(3, first.Memory())
	second.off[dead] = true
	if !second.Dead(dead) || second.timeToFind(diesMeanwhile) > 4*interval || !second.Dead(dead) || second.Dead(alive) {
		t.Errorf("after a restart, the gateways that answer are %v", second.Memory())
	}
	second.off[dead] = false
	for range silentEvery + 1 {
		second.round()
	}
	if second.Dead(dead) {
		t.Error("it answers again, and is still dead")
	}
}

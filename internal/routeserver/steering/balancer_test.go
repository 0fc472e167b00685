package steering

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/config"
)

// site has origins 1 to 5 by exit A and then B, 6 by A alone, and 7 by B alone.
// Each exit carries 80 before it is over the threshold.
type site struct {
	Balancer
	t        *testing.T
	table    *fib.Table
	operator []Rule
}

func originPrefix(asn uint32) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{20, byte(asn)}), 16)
}

func newSite(t *testing.T, operator ...Rule) *site {
	s := &site{t: t, table: fib.New(fib.Options{Range: fib.DefaultRange()}), operator: operator}
	for asn := uint32(1); asn <= 7; asn++ {
		offers := []fib.Offer{{Origin: asn, Exit: exitA}, {Origin: asn, Exit: exitB}}
		if asn > 5 {
			offers = offers[asn-6 : asn-5]
		}
		s.table.Apply(fib.Route{Prefix: originPrefix(asn), Offers: offers})
	}
	return s
}

// decide offers each origin a load, and checks which are moved afterwards.
func (s *site) decide(minute int, want string, rates ...float64) {
	s.t.Helper()
	s.table.Steer(Effect(fib.DefaultRange(), append(s.operator, s.Rules()...), nil, nil))
	load := Load{Exits: map[netip.Addr]float64{}, Origins: map[uint32]map[netip.Addr]float64{}}
	for i, rate := range rates {
		e, _ := s.table.Learnt(originPrefix(uint32(i + 1)))
		load.Exits[e.Exit] += rate
		load.Origins[e.Origin] = map[netip.Addr]float64{e.Exit: rate}
	}
	settings := config.Balance{Capacity: map[netip.Addr]float64{exitA: 100, exitB: 100, exitC: 100}, Threshold: 0.8, Hold: 5 * time.Minute}
	decisions := s.Decide(noon.Add(time.Duration(minute)*time.Minute), settings, load, Effect(fib.DefaultRange(), s.operator, nil, nil), s.table)
	var moved []uint32
	for _, r := range s.Rules() {
		moved = append(moved, r.Origin)
	}
	if fmt.Sprint(moved) != want {
		s.t.Fatalf("minute %d: origins %v are moved, want %s; decided %+v", minute, moved, want, decisions)
	}
}

func TestBalancerMovesTheLeastThatSufficesHoldsItAndMovesItBack(t *testing.T) {
	s := newSite(t)
	s.decide(0, "[]", 40, 25, 10, 3, 2)
	s.decide(1, "[2]", 50, 25, 10, 6, 4)
	s.decide(2, "[2]", 5, 5, 5, 5, 5)     // held
	s.decide(10, "[2]", 50, 25, 10, 6, 4) // steady
	s.decide(11, "[2]", 40, 25, 10, 3, 1) // it would fit, but only just
	s.decide(12, "[]", 30, 25, 10, 3, 2)
}

func TestBalancerTakesTheLargestWhenOneIsNotEnough(t *testing.T) {
	newSite(t).decide(0, "[1 4]", 30, 20, 15, 12, 3, 40)
}

func TestBalancerRespectsRoomOffersAndTheOperator(t *testing.T) {
	newSite(t).decide(0, "[]", 0, 0, 0, 0, 0, 95)
	newSite(t).decide(0, "[3 4]", 50, 25, 10, 6, 0, 0, 55)
	newSite(t, Rule{Kind: Drain, Exit: exitB}).decide(0, "[]", 50, 25, 20)
	newSite(t, Rule{Kind: Pin, Origin: 3, Exit: exitA}).decide(0, "[2]", 50, 25, 20)
}

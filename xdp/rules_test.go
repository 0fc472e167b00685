package xdp

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/box/acl/acltest"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/translate"
)

// As in a box, what the program punts is then judged in Go. Together they must
// give the verdicts and the counts that Go gives alone.
func TestTheProgramFiltersAsGoDoes(t *testing.T) {
	eachFamily(t, func(t *testing.T, w *twin) {
		r := rand.New(rand.NewPCG(26, uint64(w.family)))
		w.route("203.0.113.0/24", 1, fib.Target{OriginLocator: originLocator})
		edge := w.ports["edge"]
		edge.Filtered = true
		both, alone, names := acl.NewFilter(w.Program), acl.NewFilter(nil), map[int]string{edge.Index: "edge"}
		outcomes := map[translate.Counters]int{}
		for round := range 24 {
			w.useHook([]Hook{Driver, TC}[round%2])
			rules := acltest.Rules(r, 1+r.IntN(40))
			w.node.Must(func() error {
				for _, f := range []*acl.Filter{both, alone} {
					if err := f.Replace(rules, names); err != nil {
						return err
					}
				}
				for range 200 {
					packet := acltest.Packet(r, w.logic.Range.Addr().Is6()).Bytes()
					_, _, counted, err := w.run("edge", w.frame("edge", packet))
					if err != nil {
						return err
					}
					outcomes[counted]++
					dropped := counted.Has(translate.DropFilter)
					if counted.Has(translate.HandedOver) {
						_, dropped = both.Judge(acl.Arrival{Start: packet, Link: edge.Index})
						if dropped {
							return fmt.Errorf("round %d: the program punted %x, which a rule drops", round, packet)
						}
					}
					_, want := alone.Judge(acl.Arrival{Start: packet, Link: edge.Index})
					if dropped != want {
						return fmt.Errorf("round %d: %x was counted as %q; Go drops it: %t", round, packet, counted, want)
					}
				}
				return nil
			})
			if !maps.Equal(both.Counts(), alone.Counts()) {
				t.Fatalf("round %d: the counts are %v, and in Go alone %v", round, both.Counts(), alone.Counts())
			}
		}
		for _, c := range []translate.Counter{translate.DropFilter, translate.Translated, translate.HandedOver} {
			if outcomes[1<<c] < 50 {
				t.Errorf("few packets were counted as %v: %v", c, outcomes)
			}
		}
	})
}

func TestTheProgramAndTheDaemonShareARateLimit(t *testing.T) {
	eachFamily(t, func(t *testing.T, w *twin) {
		w.route("203.0.113.0/24", 1, fib.Target{OriginLocator: originLocator})
		w.ports["edge"].Filtered = true
		w.setPorts()
		f, packet := acl.NewFilter(w.Program), sample.Datagram(w.family.Addr(sample.Server), 1000).Bytes()
		passes := map[string]func() bool{
			"the daemon": func() bool {
				_, dropped := f.Judge(acl.Arrival{Start: packet})
				return !dropped
			},
			"the program": func() bool {
				_, _, counted, _ := w.run("edge", w.frame("edge", packet))
				return counted != 1<<translate.DropRateLimit
			},
		}
		for first := range passes {
			// Either rate passes one such packet in 1,000 seconds.
			for _, limit := range []acl.Rule{{Rate: 8}, {Rate: 0.001, PerPacket: true}} {
				limit.ID, limit.Action = fmt.Sprint(first, limit.Rate), acl.Limit
				w.node.Must(func() error {
					err := f.Replace([]acl.Rule{limit}, nil)
					if !passes[first]() || passes["the daemon"]() || passes["the program"]() || f.Counts()[limit.ID].Packets != 3 {
						t.Errorf("%s should pass one packet and nobody another, of 3; the rule counted %v", limit.ID, f.Counts())
					}
					return err
				})
			}
		}
	})
}

func TestAStrictSourceCheckAcceptsAnyPathByThePort(t *testing.T) {
	eachFamily(t, func(t *testing.T, w *twin) {
		edge := w.ports["edge"]
		exits := w.family.Addrs("10.0.1.2", "192.0.2.1", "192.0.2.2", "10.0.1.4")
		near, far, farther, spread := exits[0], exits[1], exits[2], exits[3]
		for _, exit := range exits {
			w.familyTable().Apply(fib.Changes{Exits: []fib.ExitChange{{Exit: exit}}})
		}
		w.familyTable().SetPlace(near, translate.Place{Port: edge.Index})
		w.familyTable().SetPlace(spread, translate.Place{Port: 99})
		w.familyTable().Apply(fib.Changes{Sets: []fib.SetChange{{ID: 1, Members: exits[:2]}}})
		w.route("203.0.113.0/24", 1, fib.Target{OriginLocator: originLocator})
		w.route("30.1.0.0/16", 2, fib.Target{Exit: near})
		w.route("30.2.0.0/16", 3, fib.Target{Exit: far, Backup: near})
		w.route("30.3.0.0/16", 4, fib.Target{Exit: far, Backup: farther}, near)
		w.route("30.4.0.0/16", 5, fib.Target{Exit: far, Backup: farther, Set: 1})
		w.route("30.5.0.0/16", 6, fib.Target{Exit: spread})
		w.route("30.6.0.0/16", 7, fib.Target{Exit: far, Backup: farther})
		w.route("30.7.0.0/16", 8, fib.Target{Discard: true})
		s := usual
		s.SinglePath = true
		edge.StrictSource, edge.SourceIPv6, edge.RefuseSource = true, true, true
		w.node.Must(func() error { return w.configure(s) })
		w.node.Must(func() error {
			return w.SetNextHops(map[netip.Addr][]NextHop{spread: {{Link: 99, Gateway: spread}, {Link: edge.Index, Gateway: spread}}})
		})
		const passed, refused = translate.Translated, translate.DropReversePath
		for _, hook := range []Hook{Driver, TC} {
			w.useHook(hook)
			for source, want := range map[string]translate.Counter{
				"30.1.0.1": passed, "30.2.0.1": passed, "30.3.0.1": passed, "30.4.0.1": passed, "30.5.0.1": passed, "20.1.0.1": passed, "10.0.1.77": passed,
				"30.6.0.1": refused, "30.7.0.1": refused, "30.8.0.1": refused, "20.2.0.1": refused,
			} {
				p := sample.Datagram(w.family.Addr(sample.Server), 80)
				p.Source = w.family.Addr(addr(source))
				// The first packet of a jiffy never takes the fast path.
				for range 3 {
					w.node.Must(func() error {
						_, _, counted, err := w.run("edge", w.frame("edge", p.Bytes()))
						if counted != 1<<want {
							t.Errorf("on hook %d, a packet from %s was counted as %q, want %q", hook, source, counted, want)
						}
						return err
					})
				}
			}
		}
	})
}

package acl_test

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/box/acl/acltest"
)

// firstMatch tries the rules one by one.
func firstMatch(rules []acl.Rule, p *acl.Packet) *acl.Rule {
	fails := func(t acl.Test) bool { return p[t.Field]&t.Mask < t.Low || p[t.Field]&t.Mask > t.High }
	unmet := func(c acl.Clause) bool {
		return !slices.ContainsFunc(c, func(t acl.Term) bool { return !slices.ContainsFunc(t, fails) })
	}
	for i, r := range rules {
		if !slices.ContainsFunc(r.Clauses, unmet) && !slices.Contains(r.Ports, "other") {
			return &rules[i]
		}
	}
	return nil
}

func TestTheIndexFindsTheFirstMatch(t *testing.T) {
	r := rand.New(rand.NewPCG(26, 1))
	for round := range 200 {
		rules, f := acltest.Rules(r, 1+r.IntN(60)), acl.NewFilter(nil)
		if err := f.Replace(rules, map[int]string{7: "edge"}); err != nil {
			t.Fatal(err)
		}
		want := map[string]acl.Count{}
		for range 200 {
			var p acl.Packet
			b := acltest.Packet(r, r.IntN(2) == 0).Bytes()
			if p.Read(b, 7) != acl.Readable {
				continue
			}
			rule := firstMatch(rules, &p)
			_, dropped := f.Judge(acl.Arrival{Start: b, Link: 7})
			if dropped != (rule != nil && rule.Action == acl.Drop) {
				t.Fatalf("round %d: %x was dropped: %t; its rule is %+v", round, b, dropped, rule)
			}
			if rule != nil {
				want[rule.ID] = acl.Count{Packets: want[rule.ID].Packets + 1, Bytes: want[rule.ID].Bytes + uint64(len(b))}
			}
		}
		for id, got := range f.Counts() {
			if got != want[id] {
				t.Fatalf("round %d: rule %s counted %v, want %v", round, id, got, want[id])
			}
		}
	}
}

func TestALimitPassesItsRateAndABurst(t *testing.T) {
	f, packet := acl.NewFilter(nil), acltest.Sample{From: acltest.Address(rand.New(rand.NewPCG(1, 1)), false, false), Payload: 980}
	packet.To = packet.From
	// This is 1,000 of these packets a second.
	if err := f.Replace([]acl.Rule{{ID: "limit", Action: acl.Limit, Rate: 8e6}}, nil); err != nil {
		t.Fatal(err)
	}
	began, passed := time.Now(), 0
	for range 20_000 {
		_, dropped := f.Judge(acl.Arrival{Start: packet.Bytes()})
		if !dropped {
			passed++
		}
	}
	most := 102 + int(time.Since(began).Milliseconds())
	if passed < 100 || passed > most {
		t.Errorf("%d packets passed, want 100 to %d", passed, most)
	}
}

func TestCountsLastAsLongAsTheirRule(t *testing.T) {
	f, packet := acl.NewFilter(nil), acltest.Packet(rand.New(rand.NewPCG(1, 1)), false).Bytes()
	for i, step := range []struct {
		id   string
		want uint64
	}{{"a", 1}, {"a", 2}, {"b", 1}, {"c", 1}, {"a", 1}} {
		err := f.Replace([]acl.Rule{{ID: step.id}}, nil)
		f.Judge(acl.Arrival{Start: packet})
		if err != nil || f.Counts()[step.id].Packets != step.want {
			t.Errorf("step %d: %v, %v", i, f.Counts(), err)
		}
	}
}

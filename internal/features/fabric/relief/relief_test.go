package relief

import (
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/features/fabric/plan"
	"github.com/asnfwd/asnfwd/internal/features/fabric/topology"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

// campus puts the traffic that it is offered on the paths in force.
type campus struct {
	Relief
	m        topology.Map
	capacity map[string]float64
	now      time.Time
	changes  int
}

func newCampus(t *testing.T, capacity map[string]float64) *campus {
	m, err := plan.Read(need.Shared(t, "data/campus.links"))
	if err != nil {
		t.Fatal(err)
	}
	return &campus{m: m, capacity: capacity, now: time.Unix(1e9, 0)}
}

// run returns the pairs that are moved in the end, with their paths.
func (c *campus) run(seconds int, offered map[Pair]float64) string {
	for range seconds {
		c.now, c.m.Moves = c.now.Add(time.Second), c.Moves()
		f := Figures{Map: c.m, Threshold: 0.8, Loads: map[topology.End]Load{}, Rates: map[string]map[string]float64{"s1": {}, "s2": {}, "s3": {}, "s4": {}}}
		for _, l := range c.m.Links {
			capacity := c.capacity[l.A.Node+" "+l.B.Node]
			if capacity > 0 {
				f.Loads[l.A], f.Loads[l.B] = Load{0, capacity}, Load{0, capacity}
			}
		}
		router := topology.NewRouter(c.m)
		for pair, rate := range offered {
			f.Rates[pair.From][pair.To] = rate
			for end, share := range shares(router.Between(pair.From, pair.To)) {
				if load, limited := f.Loads[end]; limited {
					f.Loads[end] = Load{load.Rate + share*rate, load.Capacity}
				}
			}
		}
		c.changes += len(c.Decide(f, c.now))
	}
	c.m.Moves = c.Moves()
	var moved []string
	for _, m := range c.m.Moves {
		moved = append(moved, strings.Join(topology.NewRouter(c.m).Between(m.From, m.To)[0].Nodes, " "))
	}
	return strings.Join(moved, "; ")
}

var (
	s1s2, s1s3, s4s2, s4s3, s2s4 = Pair{"s1", "s2"}, Pair{"s1", "s3"}, Pair{"s4", "s2"}, Pair{"s4", "s3"}, Pair{"s2", "s4"}

	narrow = map[string]float64{"s7 s8": 100}
)

const detour = "s4 s6 s7 s9 s13 s16 s17 s18 s2"

func TestTheFewestAndSmallestPairsMoveOnceAndComeBack(t *testing.T) {
	for _, c := range []struct {
		capacity map[string]float64
		offered  map[Pair]float64
		want     string
	}{
		{narrow, map[Pair]float64{s4s2: 79, s2s4: 79}, ""},
		{narrow, map[Pair]float64{s4s2: 90, s2s4: 10}, detour},
		{narrow, map[Pair]float64{s1s2: 50, s4s2: 25, s1s3: 10, s4s3: 10}, detour},
		{narrow, map[Pair]float64{s1s2: 30, s4s2: 60, s1s3: 40, s4s3: 20}, detour + "; s4 s6 s7 s9 s13 s16 s17 s19 s3"},
		{map[string]float64{"s7 s8": 100, "s7 s9": 100}, map[Pair]float64{s4s2: 90}, "s4 s6 s13 s16 s17 s18 s2"},
		{map[string]float64{"s4 s6": 100}, map[Pair]float64{s4s2: 90}, ""},
	} {
		net := newCampus(t, c.capacity)
		got := net.run(100, c.offered)
		if got != c.want || net.changes != len(net.Moves()) {
			t.Errorf("%+v: got %q after %d changes", c, got, net.changes)
		}
		moved := net.run(5, nil)
		if moved != "" {
			t.Errorf("%+v: %q is still moved", c, moved)
		}
	}
}

func TestALoadThatHoversAtTheThresholdMovesOnce(t *testing.T) {
	net := newCampus(t, narrow)
	for i := range 50 {
		net.run(4, map[Pair]float64{s1s2: 60, s4s2: []float64{22, 16}[i%2]})
	}
	if net.changes != 1 {
		t.Errorf("%d changes", net.changes)
	}
}

func TestABurstMovesNothingAndRepeatedOnesAreHeldEverLonger(t *testing.T) {
	net := newCampus(t, narrow)
	net.run(1, map[Pair]float64{s4s2: 500})
	if net.run(5, nil) != "" || net.changes > 0 {
		t.Errorf("a burst made %d changes", net.changes)
	}
	for range 50 {
		net.run(5, map[Pair]float64{s4s2: 90})
		net.run(7, nil)
	}
	if net.changes > 15 {
		t.Errorf("50 bursts made %d changes", net.changes)
	}
}

func TestAdoptedMovesStayWhileTheyAreNeeded(t *testing.T) {
	first, second, offered := newCampus(t, narrow), newCampus(t, narrow), map[Pair]float64{s1s2: 60, s4s2: 30}
	first.run(10, offered)
	second.Adopt("s4", first.Moves(), second.now)
	got := second.run(60, offered)
	if got != detour || second.changes > 0 {
		t.Errorf("got %q after %d changes", got, second.changes)
	}
	second.Adopt("s4", nil, second.now)
	if second.Moves() != nil {
		t.Errorf("still moved: %v", second.Moves())
	}
}

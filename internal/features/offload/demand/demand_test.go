package demand

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
)

var direct, boxed = netip.MustParseAddr("198.51.100.1"), netip.MustParseAddr("2001:db8::1")

func isDirect(a netip.Addr) bool { return a == direct }

func tallyOf(flows ...optimizer.Flow) *Tally {
	t := NewTally(Limit)
	for _, f := range flows {
		t.Add(f.To, f.Bytes)
	}
	return t
}

func (m *Memory) of(a netip.Addr) float64 { return math.Round(m.tally.bytes[a.As16()]) }

func TestTrafficThatRouterAndBoxBothSawCountsOnce(t *testing.T) {
	m := NewMemory(nil)
	for range 100 {
		m.Remember(tallyOf(optimizer.Flow{To: direct, Bytes: 1000}, optimizer.Flow{To: boxed, Bytes: 500}), tallyOf(optimizer.Flow{To: boxed, Bytes: 510}), isDirect)
	}
	if m.of(direct) != 1000 || m.of(boxed) != 510 {
		t.Errorf("got %v", m.Flows())
	}
}

func TestAnOffloadedAddressFadesOnlyIfTheRouterReports(t *testing.T) {
	other := tallyOf(optimizer.Flow{To: netip.MustParseAddr("203.0.113.1"), Bytes: 1})
	for _, c := range []struct {
		router, boxes *Tally
		want          float64
	}{{other, nil, 500}, {nil, other, 1000}} {
		m := NewMemory([]optimizer.Flow{{To: direct, Bytes: 1000}, {To: boxed, Bytes: 1000}})
		for range halfLife {
			m.Remember(c.router, c.boxes, isDirect)
		}
		if m.of(direct) != c.want || m.of(boxed) != 500 {
			t.Errorf("router reports: %v; after one half-life: %v", c.router != nil, m.Flows())
		}
	}
}

func TestWithoutReportsAnOffloadedAddressKeepsWhatItsBoxLastSaw(t *testing.T) {
	m := NewMemory(nil)
	m.Remember(nil, tallyOf(optimizer.Flow{To: direct, Bytes: 1000}), func(netip.Addr) bool { return false })
	for range 50 {
		m.Remember(nil, tallyOf(optimizer.Flow{To: boxed, Bytes: 500}), isDirect)
	}
	if m.of(direct) != 1000 || m.of(boxed) != 500 {
		t.Errorf("got %v", m.Flows())
	}
}

func TestAScanOfManyAddressesKeepsTheBusyOnesAndItsOwnWeight(t *testing.T) {
	tally := NewTally(1000)
	tally.Add(direct, 1e6)
	for i := range 1 << 16 {
		tally.Add(netip.AddrFrom4([4]byte{20, 0, byte(i >> 8), byte(i)}), 1)
	}
	flows, sum := tally.Busiest(math.MaxInt), 0.0
	for _, f := range flows {
		sum += f.Bytes
	}
	if len(flows) > 1000 || flows[0] != (optimizer.Flow{To: direct, Bytes: 1e6}) || sum != tally.Bytes {
		t.Errorf("%d addresses have %v of %v bytes; the first is %v", len(flows), sum, tally.Bytes, flows[0])
	}
}

// The samples are drawn anew in each interval, so the quieter routes see much noise.
func TestSteadyTrafficChangesFewRoutesAndAShiftIsFollowed(t *testing.T) {
	for _, c := range []struct {
		exponent        float64
		samples, budget int
	}{{1.01, 3000, 1000}, {1.01, 20000, 500}, {1.3, 10000, 1000}, {1.3, 10000, 4000}} {
		random := rand.New(rand.NewPCG(1, 1))
		table := optimizer.NewTable(netip.MustParsePrefix("11.0.0.0/8"), 0)
		var addresses []netip.Addr
		for i := range 10000 {
			addresses = append(addresses, netip.AddrFrom4([4]byte{20, byte(i >> 8), byte(i), 1}))
			table.Add(netip.PrefixFrom(addresses[i], 24), optimizer.FirstExit+optimizer.Hop(random.IntN(3)))
		}
		zipf, m := rand.NewZipf(random, c.exponent, 1, uint64(len(addresses)-1)), NewMemory(nil)
		var routes []optimizer.Route
		var reviser optimizer.Reviser
		interval := func() (changed float64) {
			tally := NewTally(Limit)
			for range c.samples {
				tally.Add(addresses[zipf.Uint64()], []float64{64, 1500, 1500}[random.IntN(3)]*4096)
			}
			m.Remember(tally, nil, isDirect)
			before := routes
			routes = reviser.Revise(optimizer.Revision{Table: table, Traffic: m.Flows(), Sample: m.Sample(), Current: routes, Budget: c.budget})
			return float64(optimizer.Differences(before, routes)) / float64(len(routes))
		}
		for range 2 {
			random.Shuffle(len(addresses), func(i, j int) { addresses[i], addresses[j] = addresses[j], addresses[i] })
			var changes []float64
			for range 26 {
				changes = append(changes, interval())
			}
			worst := slices.Max(changes[5*halfLife:])
			if worst >= 0.01 {
				t.Errorf("%+v: %.1f%% of the routes changed in one interval", c, 100*worst)
			}
			for _, a := range addresses[:20] {
				if !slices.ContainsFunc(routes, func(r optimizer.Route) bool { return r.Prefix.Contains(a) }) {
					t.Errorf("%+v: %v is among the busiest, and has no route", c, a)
				}
			}
		}
	}
}

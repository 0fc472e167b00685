package soak

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/bgp"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/tables"
	"github.com/asnfwd/asnfwd/test/offload/offloadlab"
)

// TestSoakWithOffload gives each of two route servers half of a switch's budget.
// Each round has churn in both families, new busy destinations, and one fault.
func TestSoakWithOffload(t *testing.T) {
	t.Parallel()
	n := offloadlab.New(t, offloadlab.Options{Budgets: []int{100, 100}, Feed: true})
	n.Patience = 2 * time.Minute
	n.Start()
	random, reporter := rand.New(rand.NewPCG(*seed, 1)), offloadlab.StartReporter(t, n.Switch, offloadlab.ServerAddresses...)
	var churners []*churner
	var steady []netip.Addr
	for _, f := range lab.Families {
		peers := slices.Clone(offloadlab.Upstreams)
		for i := range peers {
			peers[i].Address = f.Addr(peers[i].Address)
		}
		table := tables.Generate(tables.Options{Seed: *seed, Prefixes: 4000, Peers: peers, Family: f})
		// One of the exits that routes move to is a blackhole.
		c := newChurner(*seed, table.Model(), append(table.Exits(), f.Addrs(offloadlab.DiscardHop)...))
		for _, r := range c.model {
			n.Feed.Announce(path(r))
		}
		c.feed, churners, steady = n.Feed, append(churners, c), append(steady, c.steady...)
	}
	model := func() tables.Model {
		both := maps.Clone(churners[0].model)
		maps.Copy(both, churners[1].model)
		return both
	}
	churn := func() {
		for _, c := range churners {
			c.run(time.Second)
		}
	}
	waitRight := func(addresses []netip.Addr) {
		both, want := model(), map[netip.Addr]string{}
		for _, to := range addresses {
			r, _ := both.Lookup(to)
			if offloadlab.Behind(r.Exit) != "" {
				want[to] = offloadlab.Behind(r.Exit)
			}
		}
		n.Wait("the switch's table to be exact", func() error { return n.Check(both) })
		n.Wait("the model's exits", func() error { return lab.EqualMaps(n.Host.Probe(addresses...), want) })
	}
	waitRight(steady)

	faults := offloadFaults(n)
	for start, round := time.Now(), 0; round < len(faults) || time.Since(start) < *duration; round++ {
		f, stream := faults[round%len(faults)], n.Host.Stream(500, steady...)
		var busy []netip.Addr
		for _, c := range churners {
			busy = append(busy, offloadlab.Zipf(random, c.model, 1000)...)
			busy = append(busy, slices.Repeat([]netip.Addr{c.steady[round%len(c.steady)]}, 500)...)
		}
		reporter.Report(busy...)
		churn()
		f.strike()
		churn()
		f.mend()
		n.WaitReady()
		n.Wait("the busiest destinations to bypass the box", func() error {
			routes := n.Offloaded()
			return lab.Equal(routes.Way(busy[1499]) != "box" && routes.Way(busy[2999]) != "box", true)
		})
		report, both := stream.Stop(), model()
		t.Logf("%4.0fs  %-28s %3d routes, %v", time.Since(start).Seconds(), f.name, len(n.Offloaded()), report)
		if report.Lost+report.Duplicates > 0 {
			t.Errorf("%s: want no loss, got %v", f.name, report)
		}
		for _, p := range report.Packets {
			r, _ := both.Lookup(p.To)
			if p.At != "" && p.At != offloadlab.Behind(r.Exit) {
				t.Fatalf("%s: a packet to %v came out at %s, and its exit is %v", f.name, p.To, p.At, r.Exit)
			}
		}
		waitRight(steady)
	}
	waitRight(slices.Concat(churners[0].touchedAddresses(), churners[1].touchedAddresses()))
}

// offloadFaults lists those that should cost no packet, and move none of the steady ones.
func offloadFaults(n *offloadlab.Network) []fault {
	rs1, rs2 := n.Servers[0], n.Servers[1]
	steer := func(args ...string) func() {
		return func() {
			for _, exit := range offloadlab.Both("100.64.2.11") {
				rs2.Run(append(args, exit.String())...)
			}
		}
	}
	aggregate := bgp.Path{Prefix: netip.MustParsePrefix("0.0.0.0/0"), NextHop: offloadlab.Upstreams[0].Address, ASPath: []uint32{65101}}
	return []fault{
		{"a default comes and goes", func() { n.Feed.Announce(aggregate) }, func() { n.Feed.Withdraw(aggregate.Prefix) }},
		{"kill -9 rs1", func() { rs1.Kill() }, rs1.Start},
		// No prefix has another exit, so the traffic stays.
		{"rs2 alone drains up1", steer("drain", "--force"), steer("undrain")},
		{"rs2 resets the switch", func() { rs2.Run("neighbor", "reset", offloadlab.SwitchAddress) }, func() {}},
		{"SIGTERM rs2", func() { rs2.Stop() }, rs2.Start},
	}
}

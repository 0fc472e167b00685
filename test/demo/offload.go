package main

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/asnfwd/asnfwd/internal/human"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/tables"
	"github.com/asnfwd/asnfwd/test/offload/offloadlab"
)

func init() {
	otherDemos["offload"] = otherDemo{"show a small switch that forwards most bytes itself", demoOffload}
}

const offloadPicture = `
  host -- switch ------- box        The switch is FRR, with room for 1,000 routes.
            |  \        /           It feeds the route server, and softflowd
  route server  up1, up2            reports its traffic in IPFIX.
`

func demoOffload(r *runner, keep bool) {
	const prefixes, budget, packets, perSecond = 10000, 1000, 10000, 2000
	table := tables.Generate(tables.Options{Seed: 1, Prefixes: prefixes, Peers: offloadlab.Upstreams})
	model := table.Model()
	n := offloadlab.New(r, offloadlab.Options{Budgets: []int{budget}, Routes: offloadlab.RoutesOf(table)})
	n.Patience = 3 * time.Minute
	r.Logf("Starting a switch, a box, a route server and two upstreams in a sealed lab; its files are in %s", n.Dir)
	n.Start()
	n.Wait("the box to have the table", func() error { return lab.Equal(n.Box.Prefixes() >= len(model), true) })
	n.StartSoftflowd("10")
	fmt.Print(offloadPicture)

	destinations := offloadlab.Zipf(rand.New(rand.NewPCG(1, 1)), model, packets)
	n.Host.Probe(destinations[:50]...) // The box and the switch find their neighbors.
	fmt.Printf("\nThe host sends rounds of %s to a table of %s, by Zipf's law.\n\n", human.Count(packets, "packet"), human.Count(len(model), "prefix"))
	fmt.Println("  round  routes in the switch  bypassing the box  wrong exits  lost")
	var bypassed float64
	wrong := 0
	for round := 1; round <= 4 || len(n.Offloaded()) < budget*9/10 && round <= 20; round++ {
		before, stream := n.SentToBox(), n.Host.Stream(perSecond, destinations...)
		stream.Continue(packets)
		report := stream.Stop()
		bypassed = max(1-float64(n.SentToBox()-before)/float64(report.Sent), 0)
		for _, p := range report.Packets {
			want, _ := model.Lookup(p.To)
			if p.At != "" && p.At != offloadlab.Behind(want.Exit) {
				wrong++
			}
		}
		fmt.Printf("  %5d  %20s  %16.1f%%  %11d  %4d\n", round, human.Number(len(n.Offloaded())), 100*bypassed, wrong, report.Lost)
	}
	fmt.Printf("\n$ asnfwd offload\n%s", n.Servers[0].Run("offload"))
	if err := n.Check(model); err != nil {
		r.Fatalf("%v", err)
	}
	if wrong > 0 || bypassed < 0.5 {
		r.Errorf("offload did not work")
	}
	fmt.Printf("\n%.1f%% of the traffic bypasses the box, with %d wrong exits. The switch's table is right for every address.\n", 100*bypassed, wrong)
	if !keep {
		fmt.Println("\nRemoving the lab. `make demo-offload KEEP=1` leaves it up to explore.")
		return
	}
	fmt.Printf(`
The lab is still up. Its namespaces are named %[1]sNODE. Try:
  sudo ip netns exec %[1]sswitch ip route
  sudo bin/asnfwd drain 100.64.2.12 --force --socket %[2]s
  sudo bin/asnfwd offload --socket %[2]s
Remove it with:
  sudo %[3]s
`, strings.TrimSuffix(n.Host.Namespace, "host"), n.Servers[0].Socket, n.Keep())
}

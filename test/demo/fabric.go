package main

import (
	"fmt"
	"math/big"
	"strings"

	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/test/fabric/fabriclab"
	"github.com/asnfwd/asnfwd/test/lab"
)

func init() { otherDemos["fabric"] = otherDemo{"show a core of relays instead", demoFabric} }

const (
	fabricLinks   = "s1 r1\nr1 r2\nr2 r5\nr1 r3\nr3 r4\nr4 r5\nr5 s2"
	fabricPicture = `
                  +---- r2 ----+
  h1a -- s1 -- r1              r5 -- s2 -- h2a
         box      +- r3 -- r4 -+     box
`
	shortWay, longWay = "s1 r1 r2 r5 s2", "s1 r1 r3 r4 r5 s2"
)

func demoFabric(r *runner, keep bool) {
	// A capture cannot see what XDP forwards, so every second relay runs without XDP.
	f := fabriclab.New(r, fabriclab.Options{Links: fabricLinks, Portable: []string{"r1", "r4", "r5"}, Capacity: map[string]string{"r1 r2": "100M"}})
	r.Logf("Starting a route server, two boxes and five relays in a sealed lab; its files are in %s", f.Dir)
	f.Start()
	f.WaitReady()
	server, host := f.Daemons["rs1"], f.Node("h1a")
	run := func(args ...string) { fmt.Printf("\n$ asnfwd %s\n%s", strings.Join(args, " "), server.Run(args...)) }

	fmt.Print(fabricPicture)
	run("fabric", "show")
	fmt.Printf("\nAll the routes of the relay r2\n  %s", f.Node("r2").Run("ip", "route"))
	run("fabric", "path", "s1", "s2")
	showFrame(f)

	stream := func(what string, do func()) {
		s := host.Stream(1000, lab.Addrs("10.2.0.1")...)
		s.Continue(200)
		do()
		s.Continue(200)
		fmt.Printf("  %s, at 1,000 packets a second: %v\n", what, s.Stop())
	}
	stream("draining r2 and bringing it back", func() {
		run("fabric", "drain", "r2")
		f.WaitPaths(longWay)
		run("fabric", "undrain", "r2")
		f.WaitPaths(shortWay)
	})
	fmt.Println("\nCutting the link between r2 and r5")
	stream("moving to "+longWay, func() {
		f.Node("r2").IP("link set r5 down")
		f.WaitPaths(longWay)
	})
	f.Node("r2").IP("link set r5 up")
	if !keep {
		fmt.Println("\nRemoving the lab. `make demo-fabric KEEP=1` leaves it up to explore.")
		return
	}
	fmt.Printf(`
The lab is still up. Its namespaces are named %[1]sNODE. Try:
  sudo ip netns exec %[1]sh1a ping -c 3 10.2.0.1
  sudo bin/asnfwd fabric pin 10.1.0.1 10.2.0.1 --via r1,r3,r4,r5 --socket %[2]s
  sudo bin/asnfwd fabric show --socket %[2]s
Remove it with:
  sudo %[3]s
`, strings.TrimSuffix(host.Namespace, "h1a"), server.Socket, f.Keep())
}

func showFrame(f *fabriclab.Fabric) {
	keys := map[string]int64{}
	for _, n := range f.Show("rs1").Nodes {
		keys[n.Name] = int64(n.Key)
	}
	fmt.Println("\nOne packet from h1a to h2a, as captured on each link")
	w := newTable()
	for _, hop := range f.Tap().Trace("h1a", "h2a", "10.2.0.1") {
		label := new(big.Int).SetBytes(hop.Frame[18:30])
		fmt.Fprintf(w, "  %s to %s\tEtherType %#x, hop limit %d, label %v\t", hop.From, hop.To, hop.EtherType(), hop.Frame[16], label)
		key := keys[hop.To]
		if key != 0 {
			fmt.Fprintf(w, "mod %d is port %v\n", key, label.Mod(label, big.NewInt(key)))
		} else {
			packet, _ := sample.Decode(hop.Frame[30:])
			fmt.Fprintf(w, "holding %s\n", describe(packet))
		}
	}
	w.Flush()
}

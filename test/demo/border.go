package main

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"strings"

	"github.com/cilium/ebpf/asm"

	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/test/border/borderlab"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/meter"
)

func init() {
	otherDemos["border"] = otherDemo{"show one machine as a full-table border instead", demoBorder}
}

const (
	borderPicture = `
  customer, AS 64600 --+              +-- up1, AS 65200
                       +-- border ----+
  load ----------------+   FRR        +-- up2, AS 65300
`
	// borderPrefixes is the size of each family's table.
	borderPrefixes = 20_000
	// A packet of loadSize bytes makes the smallest Ethernet frame.
	loadSize, loadPackets, loadRounds = 46, 1 << 16, 5
)

func demoBorder(r *runner, keep bool) {
	suffix := meter.UniqueName()
	n := borderlab.New(r, borderPrefixes, suffix)
	n.Patience *= 5
	n.UseFastBinary()
	r.Logf("Starting FRR with two upstreams and a BGP customer in a sealed lab; its files are in %s", n.Dir)
	load := newLoad(r, n, suffix)
	n.AddLoopback()
	frr := n.Border.StartFRR(borderlab.FRR())
	n.WaitConverged()
	waitKernel := func(routes int) {
		n.Wait("the Internet's routes in the kernel", func() error { return lab.Equal(n.InternetRoutes(), routes) })
	}
	waitKernel(n.Prefixes)
	fmt.Print(borderPicture)
	before, routesBefore := load.packetsPerSecond(), n.InternetRoutes()

	fmt.Println("\nTaking over, with 400 packets a second between the customer and the Internet")
	traffic := n.StartTraffic()
	daemon := n.Border.Asnfwd(strings.Replace(borderlab.Config, "host]", load.port+"]", 1))
	fmt.Println("  asnfwd router-config frr --session-only, loaded into FRR")
	frr.Configure(borderlab.RouterConfig(r, daemon, "frr", "--session-only"))
	fmt.Println("  asnfwd run")
	daemon.Start()
	daemon.WaitReady()
	fmt.Println("  asnfwd router-config frr --fallback ..., loaded into FRR")
	frr.Configure(borderlab.RouterConfig(r, daemon, "frr"))
	waitKernel(0)
	traffic.Stop(r, false)
	fmt.Printf("\n$ asnfwd lookup 21.0.0.1 --paths\n%s\n", daemon.Run("lookup", "21.0.0.1", "--paths"))

	after, w := load.packetsPerSecond(), newTable()
	fmt.Fprintf(w, "\tLinux\tasnfwd on %s\n", daemon.Status().Datapath)
	fmt.Fprintf(w, "Internet routes in the kernel\t%d\t%d\n", routesBefore, n.InternetRoutes())
	fmt.Fprintf(w, "million packets a second on one core\t%.2f\t%.2f (%.1fx)\n", before/1e6, after/1e6, after/before)
	w.Flush()
	fmt.Println("These are 64-byte frames, for each second of CPU time that the border spent on them.")
	if !keep {
		fmt.Println("\nRemoving the lab. `make demo-border KEEP=1` leaves it up to explore.")
		return
	}
	fmt.Printf(`
The lab is still up. Try:
  sudo ip netns exec %[1]s ip route
  sudo bin/asnfwd drain AS65300 --socket %[2]s
  sudo bin/asnfwd status --socket %[2]s
Remove it with:
  sudo %[3]s
`, n.Border.Namespace, daemon.Socket, n.Keep())
}

// load sends small packets through the border to both upstreams.
type load struct {
	network *borderlab.Network
	meter   *meter.Meter
	// port is the border's, by which they enter.
	port    string
	packets [][]byte
}

var ipv4EtherType = []byte{8, 0}

func newLoad(r *runner, n *borderlab.Network, suffix string) *load {
	l := &load{network: n, meter: meter.New(r, runtime.NumCPU()-1), port: "l" + suffix}
	// The redirect from wire to feed gives the border frames as a NIC's driver would.
	n.Add(lab.Topology{Links: []lab.Link{lab.Cable("load send", "load wire"), lab.Cable("load feed", "border "+l.port+" 198.51.100.65/26")}})
	source := n.Node("load")
	meter.AttachXDP(source, "wire", meter.Redirect(meter.Port(source, "feed")))
	for upstream, port := range map[string]string{"up1": "e1" + suffix, "up2": "e2" + suffix} {
		meter.AttachXDP(n.Node(upstream), port, append(passAllButLoad(), l.meter.CountAndDrop(ipv4EtherType)...))
		l.meter.PollInThread(n.Node(upstream), port)
	}
	destinations, random := slices.DeleteFunc(n.Destinations(), netip.Addr.Is6), rand.New(rand.NewPCG(1, 1))
	for range loadPackets {
		packet := sample.Datagram(sample.Pick(random, destinations...), loadSize)
		packet.Source = netip.MustParseAddr("198.51.100.66")
		l.packets = append(l.packets, packet.Bytes())
	}
	return l
}

// passAllButLoad starts an XDP program that lets BGP and all other traffic through.
func passAllButLoad() asm.Instructions {
	const ethernetHeader, xdpPass = 14, 2
	return asm.Instructions{
		asm.LoadMem(asm.R2, asm.R1, 0, asm.Word),
		asm.LoadMem(asm.R3, asm.R1, 4, asm.Word),
		asm.Sub.Reg(asm.R3, asm.R2),
		asm.Mov.Imm(asm.R0, xdpPass),
		asm.JEq.Imm(asm.R3, ethernetHeader+loadSize, "load"),
		asm.Return(),
		asm.Mov.Imm(asm.R0, 0).WithSymbol("load"),
	}
}

// packetsPerSecond returns the median of a few rounds.
func (l *load) packetsPerSecond() float64 {
	border := l.network.Border
	l.meter.Charge(border, l.port)
	var costs []float64
	for range loadRounds {
		costs = append(costs, l.meter.Cost(l.network.Node("load"), "send", meter.Port(border, l.port).HardwareAddr, ipv4EtherType, l.packets))
	}
	slices.Sort(costs)
	return 1e9 / costs[loadRounds/2]
}

//go:build bench

package bench

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/asnfwd/asnfwd/internal/features/fabric/ether"
	"github.com/asnfwd/asnfwd/internal/features/fabric/forward"
	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/test/fabric/fabriclab"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/tables"
)

const relayKey = 2663

func relayRig(t *testing.T, etherType uint16) *rig {
	return newRig(t, func(r *rig) {
		r.label = binary.BigEndian.AppendUint16(nil, etherType)
		r.box.Must(func() error {
			relay, err := forward.NewRelay(true)
			if err != nil {
				return err
			}
			t.Cleanup(relay.Close)
			ports := []forward.Port{{Index: r.in.Index}, {Index: r.out.Index, MAC: ether.MAC(r.out.HardwareAddr), MTU: 1500, Up: true, TakesXDP: true}}
			if err := relay.SetPorts(ports); err != nil {
				return err
			}
			if err := relay.SetKey(relayKey); err != nil {
				return err
			}
			return relay.Attach(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: r.in.Index}})
		})
	})
}

// labelledPackets have paths of eight relays that differ in all but the first hop.
func labelledPackets(t *testing.T, format label.Format) [][]byte {
	random := rand.New(rand.NewPCG(1, 1))
	packet := sample.Datagram(netip.MustParseAddr("203.0.113.1"), rigPacketSize).Bytes()
	frames := make([][]byte, 1024)
	for i := range frames {
		hops := []label.Hop{{Key: relayKey, Port: 2}}
		for _, key := range []uint32{2671, 3631, 1229, 2003, 2789, 3499, 3637} {
			hops = append(hops, label.Hop{Key: key, Port: 1 + random.IntN(8)})
		}
		l, err := label.Of(hops)
		if err != nil {
			t.Fatal(err)
		}
		frames[i] = format.Header(hops, l).Push(append(make([]byte, 64), packet...), 64, 0x0800)[14:]
	}
	return slices.Repeat(frames, rigPackets/len(frames))
}

func TestFabricRelay(t *testing.T) {
	plain := slices.Repeat([][]byte{sample.Datagram(netip.MustParseAddr("203.0.113.1"), rigPacketSize).Bytes()}, rigPackets)
	medians := compare("A relay on XDP, with small packets", rigUnits, rigRounds,
		redirectRig(t).contender("bare redirect", plain),
		relayRig(t, label.TypeKey).contender("key", labelledPackets(t, label.Key)),
		relayRig(t, label.TypeStack).contender("stack", labelledPackets(t, label.Stack)))
	for _, format := range []string{"key", "stack"} {
		atMost("the cost of "+format+" over a bare redirect", medians[format][1]/medians["bare redirect"][1], 2)
	}
}

// TestFabricFailover cuts each link of the campus in turn, with a real table on
// the boxes, under streams between all pairs of boxes and to the table's exits.
func TestFabricFailover(t *testing.T) {
	links, err := os.ReadFile(need.Shared(t, "data/campus.links"))
	if err != nil {
		t.Fatal(err)
	}
	file := need.Shared(t, "data/rrc06-2010.mrt.gz")
	table := tables.Read(t, lab.IPv4, file)
	f := fabriclab.New(t, fabriclab.Options{Links: string(links), Exits: table.Exits(), Feeds: 1})
	f.Patience = 5 * time.Minute
	f.Start()
	f.Replay(0, file)
	f.WaitReady()
	model, internet := table.Model(), map[byte]netip.Addr{}
	probes := f.CheckExits(model)
	if !t.Failed() {
		fmt.Printf("\n%d probes left by the model's exits, of %d prefixes, and no relay holds a route\n", probes, len(model))
	}
	for _, r := range model {
		box := f.BoxOf(r.Exit)
		if len(r.ASPath) > 0 && r.Prefix.Bits() == 24 && !internet[box[1]].IsValid() {
			internet[box[1]] = r.Prefix.Addr().Next()
		}
	}

	// outage returns the longest time for which any destination received nothing. It is
	// accurate to the interval between two of that destination's packets.
	const between = time.Millisecond
	outage := func(cause func()) (longest time.Duration, lost int) {
		var streams []*lab.Stream
		for _, from := range f.Boxes() {
			var to []netip.Addr
			for _, box := range slices.DeleteFunc(f.Boxes(), func(box string) bool { return box == from }) {
				_, address := fabriclab.Host(box, 0)
				to = append(to, netip.MustParseAddr(address))
				if from == "s1" {
					to = append(to, internet[box[1]])
				}
			}
			host, _ := fabriclab.Host(from, 0)
			streams = append(streams, f.Node(host).Stream(len(to)*int(time.Second/between), to...))
		}
		streams[0].Continue(200)
		cause()
		streams[0].Continue(1500)
		reports := make(chan lab.Report, len(streams))
		for _, s := range streams {
			go func() { reports <- s.Stop() }()
		}
		for range streams {
			report := <-reports
			longest, lost = max(longest, report.Outage()), lost+report.Lost
		}
		return longest, lost
	}
	outage(func() {}) // The hosts find their gateways.

	var outages []float64
	fmt.Println("\nThe longest outage when a link of the campus is cut")
	for _, cable := range f.Cables {
		if fabriclab.IsBox(cable[0]) || fabriclab.IsBox(cable[1]) {
			continue
		}
		longest, lost := outage(func() { f.Node(cable[0]).IP("link set " + cable[1] + " down") })
		if lost > 0 {
			outages = append(outages, longest.Seconds()*1000)
			fmt.Printf("  %s %s: %.1f ms, %d packets\n", cable[0], cable[1], longest.Seconds()*1000, lost)
		}
		f.Node(cable[0]).IP("link set " + cable[1] + " up")
		f.WaitReady()
	}
	fmt.Printf("  no other link lost a packet; the median of these is %.1f ms\n", quantile(outages, 0.5))
	atMost("the longest over 50 ms", slices.Max(outages)/50, 1)
	_, lost := outage(func() {
		f.Daemons["rs1"].Kill()
		f.Daemons["rs1"].Start()
		f.WaitReady()
	})
	fmt.Printf("  restarting the controller lost %d packets\n", lost)
}

func TestFabricPlan(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	fmt.Println("\n`fabric plan` on 1,000 nodes")
	for _, shape := range []struct {
		name  string
		links func(node int) []int
	}{
		{"a tree with shortcuts", func(n int) []int { return []int{random.IntN(n), random.IntN(n)}[:1+n%4/3] }},
		{"a grid, every node a box", func(n int) []int { return []int{n - 40, map[bool]int{true: n - 1, false: -1}[n%40 > 0]} }},
		{"a ring, every node a box", func(n int) []int { return []int{n - 1, n - 999} }},
	} {
		var text strings.Builder
		for node := 1; node < 1000; node++ {
			for _, to := range slices.DeleteFunc(shape.links(node), func(to int) bool { return to < 0 }) {
				fmt.Fprintf(&text, "n%d n%d %d\n", node, to, 1+random.IntN(10))
			}
		}
		path := filepath.Join(t.TempDir(), "links")
		if err := os.WriteFile(path, []byte(text.String()), 0o600); err != nil {
			t.Fatal(err)
		}
		began := time.Now()
		out, err := exec.Command(lab.FastBinary(t), "fabric", "plan", path).CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		fmt.Printf("  %s: %.1f s; %s\n", shape.name, time.Since(began).Seconds(), strings.Split(string(out), "\n")[1])
	}
}

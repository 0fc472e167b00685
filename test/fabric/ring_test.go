package fabric

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/features/fabric/ether"
	"github.com/asnfwd/asnfwd/internal/features/fabric/lldp"
	"github.com/asnfwd/asnfwd/test/fabric/fabriclab"
	"github.com/asnfwd/asnfwd/test/lab"
)

const north, south = "s1 r1 r2 r3 r4 s2", "s1 r1 r6 r5 r4 s2"

type ring struct{ *fabriclab.Fabric }

// startRing starts two boxes with two paths of equal cost between them:
//
//	         r2 -- r3
//	s1 -- r1          r4 -- s2
//	         r6 -- r5
func startRing(t *testing.T) ring {
	r := ring{fabriclab.New(t, fabriclab.Options{
		Links: fabriclab.Ring, Format: "stack,key", Fabric: "paths: 2", Portable: []string{"r2", "r6", "s2"}, IPv6: true,
	})}
	r.Start()
	r.WaitReady()
	return r
}

func TestRing(t *testing.T) {
	t.Parallel()
	scenario := lab.Scenarios(t, startRing)
	scenario("flows spread and keep their order", flowsSpread)
	scenario("hosts see two routers and a smaller MTU", hostsSeeTwoRouters)
	scenario("bad frames are dropped and counted", badFrames)
	scenario("status, metrics and the page show the fabric", fabricIsShown)
	scenario("daemons restart beside dead ones", restartsBesideDeadDaemons)
	scenario("a one-way link is avoided", oneWayLink)
	scenario("a miswired link is avoided", miswiredLink)
	scenario("a flapping link is avoided", flappingLink)
	scenario("a reload gives the boxes patterns and their own packets", patternsAndOwnPackets)
	scenario("cleanup leaves nothing", cleanupLeavesNothing)
}

func flowsSpread(t *testing.T, r ring) {
	const flows, rounds, window = 1000, 4, 50
	r.Node("h1a").Ping("10.2.0.1")
	sides := []*lab.Capture{r.Node("r2").Capture("r1"), r.Node("r6").Capture("r1")}
	server := r.Node("h2a").ListenUDP("10.2.0.1:9")
	clients := make([]*net.UDPConn, flows)
	r.Node("h1a").Must(func() (err error) {
		for i := 0; i < flows && err == nil; i++ {
			clients[i], err = net.DialUDP("udp4", &net.UDPAddr{Port: 20000 + i}, server.LocalAddr().(*net.UDPAddr))
			if err == nil {
				t.Cleanup(func() { clients[i].Close() })
			}
		}
		return err
	})
	next := make([]byte, flows)
	for first := 0; first < flows; first += window / rounds {
		batch := clients[first:min(first+window/rounds, flows)]
		for i, client := range batch {
			for round := range byte(rounds) {
				if _, err := client.Write(append(binary.BigEndian.AppendUint16([]byte("flow"), uint16(first+i)), round)); err != nil {
					t.Fatal(err)
				}
			}
		}
		for range len(batch) * rounds {
			var got [7]byte
			if err := fabriclab.Receive(server, r.Patience, got[:]); err != nil {
				t.Fatal(err)
			}
			flow := binary.BigEndian.Uint16(got[4:])
			next[flow]++
			if got[6] != next[flow]-1 {
				t.Fatalf("flow %d: packet %d came as number %d", flow, got[6], next[flow]-1)
			}
		}
	}
	var counts [2]int
	sideOf := map[string]int{}
	for side, capture := range sides {
		for _, frame := range capture.Frames() {
			// Three entries are left: this relay's, the next one's and r4's.
			if _, flow, ok := bytes.Cut(frame.Data, []byte("flow")); ok && frame.Data[13] == 0xb5 && frame.Data[16+3*3-1] == 1 {
				if was, seen := sideOf[string(flow[:2])]; !seen {
					sideOf[string(flow[:2])] = side
					counts[side]++
				} else if was != side {
					t.Fatalf("flow %x took both sides", flow[:2])
				}
			}
		}
	}
	t.Logf("the sides took %v flows", counts)
	if counts[0]+counts[1] != flows || min(counts[0], counts[1]) < 450 {
		t.Error("want 450 to 550 each")
	}
}

func hostsSeeTwoRouters(t *testing.T, r ring) {
	for _, family := range r.Families() {
		// A stack of four adds 14 bytes, and a key 16.
		for _, c := range [][4]string{{"h1a", "h2a", "10.2.0.1", "1486"}, {"h2a", "h1a", "10.1.0.1", "1484"}} {
			from, address := r.Node(c[0]), family.Text(c[2])
			from.Transfer(r.Node(c[1]), address, 1<<20)
			route := from.Run("ip", "route", "get", address)
			if !strings.Contains(route, "mtu "+c[3]) {
				t.Errorf("%s has %s, want an MTU of %s", c[0], route, c[3])
			}
			hops := strings.Split(strings.TrimSpace(from.Run("traceroute", "-n", "-q", "1", "-N", "1", "-w", "10,0,0", address)), "\n")[1:]
			if len(hops) != 3 || strings.Contains(fmt.Sprint(hops), "*") {
				t.Errorf("from %s, want the two boxes and the host: %q", c[0], hops)
			}
		}
		r.Node("h1a").Ping(family.Text("10.2.0.254"))
		r.Node("h2a").Ping(family.Text("10.1.0.254"))
		r.Node("h1a").Run("ping", "-c", "1", "-W", "10", "-s", "5000", family.Text("10.2.0.1"))
	}
}

func patternsAndOwnPackets(t *testing.T, r ring) {
	for _, c := range [][3]string{{"s1", "h2a", "10.2.0.1"}, {"s2", "h1a", "10.1.0.1"}} {
		// The pattern asn* matches only links that the box and the fabric have made.
		box := r.Daemons[c[0]]
		box.Reload(strings.Replace(r.Config(c[0]), "edge: [edge]", "edge: [\"ed*\", \"asn*\", later]\n  local: true", 1))
		r.Wait("the reload", func() error {
			warnings := fmt.Sprint(box.Status().Warnings)
			if !strings.Contains(warnings, `no interface "later"`) {
				return fmt.Errorf("the warnings are %s", warnings)
			}
			return nil
		})
		for _, family := range r.Families() {
			box.Node.Transfer(r.Node(c[1]), family.Text(c[2]), 1<<20)
		}
	}
	hostsSeeTwoRouters(t, r)
}

func badFrames(t *testing.T, r ring) {
	const key, stack = "\x88\xb6\x08\x00", "\x88\xb5\x08\x00"
	const all, payload = "\xff\xff\xff\xff\xff\xff\x02\x00\x00\x00\x00\x01", "a payload that is long enough for Ethernet"
	frames := map[string]string{
		"drop_label_no_port":   stack + "\x00\x09\x01" + payload,
		"drop_label_hop_limit": key + "\x01\x00" + strings.Repeat("\x00", 11) + "\x01" + payload,
		"drop_label_cut_short": key + "\x40\x00\x00",
	}
	send := func(from, port, to, counter, frame string) {
		before := r.Daemons[to].Status().Counters[counter]
		r.Node(from).Capture(port).Send([]byte(all + frame))
		r.Wait(to+" to count "+counter, func() error { return lab.Equal(r.Daemons[to].Status().Counters[counter], before+1) })
	}
	for counter, frame := range frames {
		send("r2", "r3", "r3", counter, frame)
		send("r3", "r2", "r2", counter, frame)
	}
	metrics := r.get(t, "r3", "/metrics")
	if !strings.Contains(metrics, `asnfwd_dropped_packets_total{reason="label_no_port"} 1`) {
		t.Errorf("r3's metrics lack the drop:\n%s", metrics)
	}
	core := r.Node("s2").Capture("r4")
	for _, box := range r.Boxes() {
		host, _ := fabriclab.Host(box, 0)
		send(host, "eth0", box, "drop_label_from_edge", stack+"\x00\x02\x01"+payload)
		send(host, "eth0", box, "drop_label_from_edge", key+"\x40\x00"+strings.Repeat("\x00", 11)+"\x02"+payload)
	}
	// A host poses as a relay, and the box's own port still hears the real one.
	hello := lldp.Hello{Node: "impostor", Port: "eth0", MAC: ether.MAC{2, 1}, Facts: lldp.Facts{Self: lldp.Identity{Router: [4]byte{1}, Number: 1}}}
	r.Node("lan2").Capture("s2").Send(hello.Frame(lldp.Group))
	r.Node("h1a").Ping("10.2.0.1")
	for _, frame := range core.Frames() {
		if bytes.Contains(frame.Data, []byte(payload)) {
			t.Errorf("a frame from the edge entered the fabric: %x", frame.Data)
		}
	}
	links := r.Show("s2").Links
	if len(links) != 1 || links[0].State != "up" {
		t.Errorf("s2 has %+v", links)
	}
}

func (r ring) get(t *testing.T, node, path string) string {
	client := http.Client{Transport: &http.Transport{DialContext: r.Node(node).DialContext, DisableKeepAlives: true}}
	request, _ := http.NewRequestWithContext(context.Background(), http.MethodGet, "http://"+lab.HTTPAddress+path, nil)
	reply, err := client.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	if err != nil {
		t.Fatal(err)
	}
	return string(body)
}

func fabricIsShown(t *testing.T, r ring) {
	for _, c := range [][2]string{
		{r.get(t, "rs1", "/metrics"), `asnfwd_fabric_link_up{neighbor="r2",node="r1",port="r2"} 1`},
		{r.get(t, "rs1", "/"), "Links of the fabric"},
		{r.get(t, "r3", "/"), "relay on xdp"},
		{r.Daemons["r2"].Run("status"), "portable"},
		{r.Daemons["rs1"].Run("fabric", "show"), "r1 r2"},
		{r.Daemons["rs1"].Run("fabric", "path", "s1", "s2"), south},
	} {
		if !strings.Contains(c[0], c[1]) {
			t.Errorf("no %q in:\n%s", c[1], c[0])
		}
	}
}

func restartsBesideDeadDaemons(t *testing.T, r ring) {
	r.Node("h1a").Ping("10.2.0.1")
	stream := r.Node("h1a").Stream(200, lab.Addrs("10.2.0.1")...)
	back := r.Node("h2a").Stream(200, lab.Addrs("10.1.0.1")...)
	stream.Continue(20)
	r.Daemons["s1"].Kill()
	r.Daemons["r1"].Kill()
	// Each time for longer than a neighbor trusts a hello.
	stream.Continue(400)
	r.Daemons["r1"].Start()
	stream.Continue(400)
	r.Daemons["r1"].Kill()
	r.Daemons["s1"].Start()
	r.Daemons["s1"].WaitReady()
	stream.Continue(400)
	r.Daemons["r1"].Start()
	r.WaitReady()
	stream.Continue(20)
	for _, report := range []lab.Report{stream.Stop(), back.Stop()} {
		if report.Lost > 0 {
			t.Errorf("%v; %s", report, report.FirstLost())
		}
	}
}

// waitTraffic waits until s1 has these paths, and packets cross them.
func (r ring) waitTraffic(paths string) {
	r.WaitPaths(paths)
	r.Node("h1a").WaitReach("h2a", "10.2.0.1")
}

func oneWayLink(_ *testing.T, r ring) {
	r.Node("r5").NFT("table netdev deaf { chain in { type filter hook ingress device r6 priority 0; policy drop; }; }")
	r.WaitLink("r5", "r6", "one_way")
	r.waitTraffic(north)
	r.Node("r5").NFT("delete table netdev deaf")
	r.waitTraffic(north + "; " + south)
}

func miswiredLink(_ *testing.T, r ring) {
	r.Add(lab.Topology{Links: []lab.Link{lab.Cable("r2 loop1", "r2 loop2")}})
	r.Daemons["r2"].Stop()
	r.waitTraffic(south)
	r.Daemons["r2"].WriteConfig(strings.Replace(r.Config("r2"), "ports: [r1, r3]", "ports: [r3, loop1, r1, loop2]", 1))
	r.Daemons["r2"].Start()
	r.WaitLink("r2", "r2", "miswired")
	r.waitTraffic(north + "; " + south)
}

func flappingLink(_ *testing.T, r ring) {
	for _, then := range []string{"up", "up", "flapping"} {
		r.Node("r3").IP("link set r4 down")
		r.waitTraffic(south)
		r.Node("r3").IP("link set r4 up")
		r.WaitLink("r3", "r4", then)
	}
	r.waitTraffic(south)
}

func cleanupLeavesNothing(t *testing.T, r ring) {
	r.Daemons["s2"].Stop()
	for _, name := range []string{"s1", "r1"} {
		r.Daemons[name].Kill()
		r.Node(name).Run(lab.Binary(t), "cleanup", "-c", r.Daemons[name].Config)
	}
	for _, name := range []string{"s1", "s2", "r1"} {
		left := r.Node(name).Run("ip", "link")
		if strings.Contains(left, ": asnf") || strings.Contains(left, "xdp") {
			t.Errorf("%s still has:\n%s", name, left)
		}
	}
}

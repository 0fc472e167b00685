package box

import (
	"bytes"
	"encoding/binary"
	"io"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"

	"github.com/asnfwd/asnfwd/test/lab"
)

// rate is the packets a second of the numbered streams.
const rate = 1000

var bothXDP = variant{"xdp", "ipip", 20}

func assertNoLoss(t *testing.T, stream *lab.Stream) {
	t.Helper()
	stream.Continue(100)
	report := stream.Stop()
	t.Log(report)
	if report.Lost > 0 || report.Duplicates > 0 {
		t.Error("packets were lost or doubled")
	}
}

// assertRecovery checks that an outage is over, and logs what it cost.
func assertRecovery(t *testing.T, c *lab.Chain, stream *lab.Stream) {
	t.Helper()
	stream.WaitAt("server", serverOf(c))
	report := stream.Stop()
	t.Log(report)
	assertNoLoss(t, c.Host.Stream(rate, serverOf(c)))
}

func cleanUp(t *testing.T, d *lab.Daemon) { d.Node.Run(lab.Binary(t), "cleanup", "-c", d.Config) }

func restart(d *lab.Daemon) {
	d.Start()
	d.WaitReady()
}

func TestXDPForwardsALearntTableThroughKillAndRestart(t *testing.T) {
	inBothFamilies(t, "xdp", testLearntTable)
}

func testLearntTable(t *testing.T, v variant) {
	f := v.family()
	s := lab.StartStandard(t, lab.StandardOptions{Datapath: "xdp", IPv6: v.ipv6(), Routes: [3][]string{
		f.Texts("203.0.113.0/26 65200", "100.100.0.0/16 65300"), f.Texts("203.0.113.64/26 65200"), f.Texts("203.0.113.128/25 65201"),
	}})
	to := f.Addrs("203.0.113.1", "203.0.113.65", "203.0.113.129")
	for i, a := range to {
		s.Host.WaitReach(s.Behind(lab.Upstreams[i].Address), a.String())
	}
	s.Host.WaitReach("srv1", v.in("100.100.0.1"))

	stream := s.Host.Stream(rate, to...)
	for i, box := range s.Boxes {
		box.Kill()
		stream.Continue(200)
		if i == 0 {
			// What changes meanwhile must be in the table that is taken over.
			s.Upstreams[0].Announce(f.Texts("203.0.113.0/26 65200")...)
			s.Upstreams[2].Announce(f.Texts("203.0.113.128/25 65201", "100.100.0.0/16 65301")...)
		}
		restart(box)
		stream.Continue(200)
	}
	report := stream.Stop()
	t.Log(report)
	for i, a := range to {
		path := report.Path(a)
		if report.Lost > 0 || len(path) != 1 || path[0] != s.Behind(lab.Upstreams[i].Address) {
			t.Errorf("packets to %v came out at %v; %v", a, path, report)
		}
	}
	s.Host.WaitReach("srv3", v.in("100.100.0.1"))
}

func TestPersistForwardsUntilCleanup(t *testing.T) {
	inBothFamilies(t, "xdp", testPersistForwardsUntilCleanup)
}

func testPersistForwardsUntilCleanup(t *testing.T, v variant) {
	host, server := v.ends()
	c := lab.NewChain(t, v.options("persist: true"))
	before := kernelState(t, c.Node("box1"))
	c.Start()
	waitPing(c.Lab, c.Host, server)
	box := c.Boxes[0]

	stream := c.Host.Stream(rate, serverOf(c))
	box.Stop()
	stream.Continue(200)
	restart(box)
	stream.Continue(200)
	box.Stop()
	assertNoLoss(t, stream)

	// The kernel alone keeps the program's gateways resolved.
	entry := box.Node.Run("ip", "neighbor", "show", v.in("10.0.1.1"))
	if !strings.Contains(entry, "managed") {
		t.Errorf("the core router's entry is %q", entry)
	}

	// What the program punts finds no daemon, and still no way to a locator.
	edge, core := hostWire(c), c.Node("r1").Capture("box1")
	edge.send(datagram(host, v.in(lab.ServerLocator), 1, 10, withOption(0xde, 10, 0, 1, 1, 1, 0)), datagram(host, v.in("10.0.1.1"), 2, 10, withOption(148, 0, 0)))
	waitPacket(core, 2)
	if count(core, received(1)) > 0 {
		t.Error("a packet from the edge reached a locator")
	}

	for range 2 {
		cleanUp(t, box)
		assertState(t, box.Node, before)
	}
}

// settingsOf returns the settings map of the program on a node's core port.
func settingsOf(t *testing.T, n *lab.Node) (*ebpf.Map, ebpf.MapID) {
	t.Helper()
	var link netlink.Link
	n.Must(func() (err error) {
		link, err = netlink.LinkByName("core")
		return err
	})
	program, err := ebpf.NewProgramFromID(ebpf.ProgramID(link.Attrs().Xdp.ProgId))
	if err != nil {
		t.Fatal(err)
	}
	defer program.Close()
	info, err := program.Info()
	if err != nil {
		t.Fatal(err)
	}
	ids, _ := info.MapIDs()
	for _, id := range ids {
		m, err := ebpf.NewMapFromID(id)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { m.Close() })
		about, err := m.Info()
		if err == nil && about.Name == "settings" {
			return m, id
		}
	}
	t.Fatal("the program has no settings")
	return nil, 0
}

func TestMapsAreAdoptedUnlessTheirLayoutDiffers(t *testing.T) {
	inBothFamilies(t, "xdp", testMapsAreAdoptedUnlessTheirLayoutDiffers)
}

func testMapsAreAdoptedUnlessTheirLayoutDiffers(t *testing.T, v variant) {
	c := startChain(t, v.options())
	box := c.Boxes[0]
	settings, first := settingsOf(t, box.Node)
	stream := c.Host.Stream(rate, serverOf(c))

	box.Kill()
	restart(box)
	_, id := settingsOf(t, box.Node)
	if id != first {
		t.Error("maps of the same layout were not adopted")
	}

	box.Kill()
	value, err := settings.LookupBytes(uint32(0))
	if err != nil {
		t.Fatal(err)
	}
	binary.NativeEndian.PutUint32(value, 999) // the layout version comes first
	if err := settings.Put(uint32(0), value); err != nil {
		t.Fatal(err)
	}
	restart(box)
	_, id = settingsOf(t, box.Node)
	if id == first {
		t.Error("maps of another layout are still in use")
	}
	assertNoLoss(t, stream)
}

// Without CAP_SYS_ADMIN a process cannot open its predecessor's maps.
func TestAConfinedDaemonReplacesItsPredecessorsProgram(t *testing.T) {
	t.Parallel()
	c := lab.NewChain(t, bothXDP.options())
	before := kernelState(t, c.Node("box1"))
	c.Start()
	waitPing(c.Lab, c.Host, server)
	box := c.Boxes[0]
	stream := c.Host.Stream(rate, serverAddress)
	for range 2 {
		box.Kill()
		startConfined(t, box, forXDP)
		stream.Continue(100)
	}
	assertNoLoss(t, stream)
	box.Stop()
	assertState(t, box.Node, before)
}

func TestTUNTakesOverFromADeadXDPBox(t *testing.T) {
	t.Parallel()
	c := startChain(t, bothXDP.options())
	box := c.Boxes[0]
	stream := c.Host.Stream(rate, serverAddress)
	box.Kill()
	box.WriteConfig(strings.Replace(c.BoxConfig(0), "xdp", "tun", 1))
	restart(box)
	assertNoLoss(t, stream)
	state := kernelState(t, box.Node)
	if strings.Contains(state, "xdp true") {
		t.Error("the old program is still attached")
	}
}

func TestARestartOnTUNRepairsWhatWasLeft(t *testing.T) {
	inBothFamilies(t, "tun", testARestartOnTUNRepairsWhatWasLeft)
}

func testARestartOnTUNRepairsWhatWasLeft(t *testing.T, v variant) {
	c := lab.NewChain(t, v.options())
	before := kernelState(t, c.Node("box1"))
	c.Start()
	waitPing(c.Lab, c.Host, v.in(server))
	box := c.Boxes[0]
	rules := box.Node.Run("ip", familyFlag(v.family()), "rule")

	stream := c.Host.Stream(rate, serverOf(c))
	box.Kill()
	restart(box)
	assertRecovery(t, c, stream)
	now := box.Node.Run("ip", familyFlag(v.family()), "rule")
	if now != rules {
		t.Errorf("the rules were\n%s\nand are now\n%s", rules, now)
	}
	box.Stop()
	assertState(t, box.Node, before)
}

// box3 stands beside box2, and the routers on both sides spread flows over them.
func TestTwoBoxesShareTrafficAndOneCanGo(t *testing.T) {
	t.Parallel()
	everyDatapath(t, func(t *testing.T, v variant) {
		_, server := v.ends()
		c := startChain(t, v.options())
		c.Add(lab.Topology{
			Links: []lab.Link{
				lab.Cable("box3 core 10.0.3.2/24", "r2 box3 10.0.3.1/24").WithMTU(1600),
				lab.Cable("box3 edge 100.64.3.1/24", "r3 box3 100.64.3.2/24"),
			},
			Routes: map[string][]string{"box3": {"11.0.0.0/8 via 10.0.3.1", "203.0.113.0/24 via 100.64.3.2"}},
		})
		r2, r3, box2, box3 := c.Node("r2"), c.Node("r3"), c.Boxes[1], c.Node("box3").StartAsnfwd(c.BoxConfig(1))
		box3.WaitReady()
		steer := func(out, back string) {
			r2.IP(v.in("route replace " + lab.ServerLocator + " " + out))
			r3.IP(v.in("route replace default " + back))
		}

		// Replies by the other box.
		steer("via 10.0.2.2", "via 100.64.3.1")
		c.Host.Transfer(c.Server, server, 1e5)
		counted := counters(box3)
		if counted["translated"] == 0 || counted["restored"] != 0 {
			t.Errorf("box3: %v", counted)
		}

		steer("nexthop via 10.0.2.2 nexthop via 10.0.3.2", "nexthop via 100.64.2.1 nexthop via 100.64.3.1")
		from, at, before := hostWire(c), c.Server.Capture("eth0"), counters(box2)["restored"]
		for id := range uint16(64) {
			from.send(datagram(v.in(netip.AddrFrom4([4]byte{198, 51, 100, byte(10 + id)}).String()), server, id, 10))
			waitPacket(at, id)
		}
		waitCounter(c.Lab, box2, "restored", before+1)
		waitCounter(c.Lab, box3, "restored", 1)

		// One connection lives through the death of the box that it was using.
		steer("via 10.0.3.2", "via 100.64.3.1")
		stream := c.Host.Stream(rate, serverOf(c))
		transferThrough(t, c, func() {
			box3.Kill()
			box3.Node.IP("link set core down", "link set edge down")
			steer("via 10.0.2.2", "via 100.64.2.1")
		})
		assertRecovery(t, c, stream)
	})
}

// transferThrough has a fault strike in the midst of a TCP transfer.
func transferThrough(t *testing.T, c *lab.Chain, fault func()) {
	t.Helper()
	address := netip.AddrPortFrom(serverOf(c), 4000).String()
	listener := c.Server.Listen(address)
	sender, err := c.Host.DialContext(t.Context(), "tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	receiver, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer receiver.Close()
	_ = receiver.SetDeadline(time.Now().Add(c.Patience))

	data := bytes.Repeat([]byte("0123456789abcdefg"), 1<<20) // more than the sockets hold
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		_, _ = sender.Write(data)
	}()
	defer func() {
		sender.Close()
		<-sent
	}()
	got := make([]byte, len(data))
	if _, err = io.ReadFull(receiver, got[:len(got)/4]); err == nil {
		fault()
		_, err = io.ReadFull(receiver, got[len(got)/4:])
	}
	if err != nil || !bytes.Equal(got, data) {
		t.Errorf("the transfer did not arrive intact: %v", err)
	}
}

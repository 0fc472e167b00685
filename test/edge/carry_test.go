package edge

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/features/carry/names"
	"github.com/asnfwd/asnfwd/test/lab"
)

const (
	etarch, nova, mine = 0x0880, 0x1234, 0x88b7

	carried = "carry: [{name: etarch, ethertype: 0x0880, key: destination}, {name: novagenesis, ethertype: 0x1234, key: novagenesis}, " +
		"{name: mine, ethertype: 0x88b7, key: {offset: 4, length: 6}}]"

	everyone = "ffffffffffff"
)

func unhex(text string) []byte {
	raw, _ := hex.DecodeString(text)
	return raw
}

// frame is padded as on a cable.
func frame(to string, etherType uint16, payload ...[]byte) []byte {
	f := slices.Concat(unhex(to), unhex("020000000001"), binary.BigEndian.AppendUint16(nil, etherType), slices.Concat(payload...))
	return append(f, make([]byte, max(60-len(f), 0))...)
}

// numbered returns ETArch frames of every size up to the MTU.
func numbered(to string, count int) (frames [][]byte) {
	for i := range count {
		frames = append(frames, frame(to, etarch, binary.BigEndian.AppendUint32(nil, uint32(i)), bytes.Repeat([]byte{byte(i)}, 1496-i*7%1496)))
	}
	return frames
}

// message returns the fragments of a NovaGenesis message.
func message(name string, id int, body []byte) (frames [][]byte) {
	const header, room = 20, 1480
	whole := slices.Concat(make([]byte, 104-header), unhex(name), body)
	for piece := range slices.Chunk(whole, room) {
		h := []byte{0, 0, 0, 0x45}
		if (len(frames)+1)*room >= len(whole) {
			h[3] = 0x46
		}
		h = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(h, uint32(id)), uint32(len(frames)))
		frames = append(frames, frame("020000000002", nova, binary.BigEndian.AppendUint64(h, uint64(len(whole))), piece))
	}
	return frames
}

// station is a host's port, which sees only the carried EtherTypes.
type station struct {
	*lab.Capture
	lab  *lab.Lab
	name string
	// seen is how many frames earlier checks have dealt with.
	seen int
}

func stationAt(l *lab.Lab, node string) *station {
	return &station{Capture: l.Node(node).Capture("eth0"), lab: l, name: node}
}

func (s *station) send(frames ...[]byte) {
	for _, f := range frames {
		s.Send(f)
	}
}

// expect waits for frames, and fails if any other has come since the last call.
func (s *station) expect(t *testing.T, want ...[]byte) {
	t.Helper()
	var got [][]byte
	s.lab.Wait(s.name+" to get its frames", func() error {
		all := s.Frames()
		for _, f := range all[s.seen:] {
			if !f.Outgoing && slices.Contains([]uint16{etarch, nova, mine}, binary.BigEndian.Uint16(f.Data[12:])) {
				got = append(got, f.Data)
			}
		}
		s.seen = len(all)
		return lab.Equal(min(len(got), len(want)), len(want))
	})
	for i, f := range got {
		if i >= len(want) || !bytes.Equal(f, want[i]) {
			t.Fatalf("%s got %d frames for %d; number %d has %d bytes: %.40x", s.name, len(got), len(want), i, len(f), f)
		}
	}
}

func waitCounter(l *lab.Lab, box *lab.Daemon, name string, want int) {
	l.Wait(name+" on "+box.Node.Name, func() error { return lab.Equal(box.Status().Counters[name], uint64(want)) })
}

// settle sends one frame to a name, and waits until the members have it.
func settle(t *testing.T, from *station, to string, members ...*station) {
	t.Helper()
	probe := frame(to, etarch, []byte("probe"))
	from.send(probe)
	for _, member := range members {
		member.expect(t, probe)
	}
}

func TestCarry(t *testing.T) {
	t.Parallel()
	controller := filepath.Join(t.TempDir(), "join")
	if out, err := exec.Command("go", "build", "-buildvcs=false", "-o", controller, "../../examples/join").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	for _, datapath := range []string{"tun", "xdp"} {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			testCarry(t, datapath, controller)
		})
	}
}

func testCarry(t *testing.T, datapath, controller string) {
	const group, novaName, box1, box2, box3 = "030000000001", "0123456789abcdef", "10.0.1.2", "10.0.2.2", "10.0.3.2"
	s := lab.NewStandard(t, lab.StandardOptions{Datapath: datapath, Box: []string{carried}, Routes: [3][]string{{"20.1.0.0/16 65200"}}})
	// A fourth box shares a daemon with the route server.
	s.Add(lab.Topology{Links: []lab.Link{
		lab.Cable("bystander eth0 192.0.2.1/24", "rs1 edge 192.0.2.254/24"),
		lab.LAN("lan2", "member2 eth0"), lab.LAN("lan3", "member3 eth0"),
	}})
	if datapath == "xdp" {
		s.UseFastBinary() // The same code carries frames on TUN, under the race detector.
	}
	s.Start()
	server := s.RouteServers[0]
	server.Stop()
	server.WriteConfig(s.RouteServerConfig(0) + "name: fourth\nbox: {edge: [edge], core: [lan0], datapath: tun, " + carried + "}\n")
	server.Start()
	s.WaitReady()
	for _, architecture := range []string{"etarch", "novagenesis"} {
		server.Node.Start("env", "ASNFWD_SOCKET="+server.Socket, controller, "-asnfwd", lab.FastBinary(t), architecture)
	}
	source, two, three, bystander := stationAt(s.Lab, "host"), stationAt(s.Lab, "member2"), stationAt(s.Lab, "member3"), stationAt(s.Lab, "bystander")
	waitNames := func(want ...names.Name) {
		s.Wait("the names", func() error {
			var got []names.Name
			server.JSON(&got, "names", "list")
			return lab.Equal(cmp.Diff(want, got), "")
		})
	}
	learnt := []names.Name{
		{Architecture: "etarch", Name: group, Boxes: []string{box2, box3}},
		{Architecture: "novagenesis", Name: novaName, Boxes: []string{box2}},
	}
	// A box has taken a change once it has a name that was added after it.
	barriers := 0
	caughtUp := func(t *testing.T, from *station, box string, at *station) {
		t.Helper()
		barriers++
		name := fmt.Sprintf("0300000001%02x", barriers)
		server.Run("names", "add", "etarch", name, box)
		settle(t, from, name, at)
		server.Run("names", "remove", "etarch", name)
	}
	nothingElse := func(t *testing.T) {
		t.Helper()
		for _, station := range []*station{source, two, three, bystander} {
			station.expect(t)
		}
	}

	s.Run("beside IP", func(t *testing.T) {
		// Full-size frames do not fit this link once wrapped.
		s.Node("r1").IP("link set r2 mtu 1520")
		s.Node("srv1").Start("iperf3", "-s", "--forceflush").WaitOutput("listening")
		iperf := s.Host.Start("iperf3", "-c", far, "-t", "120", "-b", "2M", "-i", "0.2", "--forceflush")
		iperf.WaitOutput("sec")
		before := s.Boxes[1].Status().Counters["restored"]

		two.send(frame(everyone, etarch, []byte("join "+group)))
		three.send(frame(everyone, etarch, []byte("join "+group)))
		waitNames(learnt[0])
		caughtUp(t, source, box3, three)
		frames := numbered(group, 1000)
		source.send(frames...)
		two.expect(t, frames...)
		three.expect(t, frames...)

		// Half of these are held until somebody wants them. Messages overlap.
		frames = nil
		for id := 0; id < 1000; id += 2 {
			first, second := message(novaName, id, bytes.Repeat([]byte{byte(id)}, id%5*700)), message(novaName, id+1, make([]byte, id%3*1000))
			frames = slices.Concat(frames, first[:1], second, first[1:])
		}
		source.send(frames[:len(frames)/2]...)
		two.send(message(everyone+"ffff", 1, []byte("join "+novaName))...)
		source.send(frames[len(frames)/2:]...)
		two.expect(t, frames...)
		nothingElse(t)
		s.Wait("iperf3's packets", func() error {
			return lab.Equal(iperf.Running() && s.Boxes[1].Status().Counters["restored"] > before, true)
		})
		iperf.Kill()
		if counters := server.Status().Counters; counters["carry_delivered"]+counters["drop_carry_stranger"] > 0 {
			t.Errorf("a box outside the group got frames: %v", counters)
		}
	})
	s.Run("a member sends", func(t *testing.T) {
		settle(t, two, group, three)
		settle(t, bystander, group, two, three)
		server.Run("names", "add", "mine", "0xAABBCCDDEEFF", "fourth", box1)
		own := frame(everyone, mine, unhex("00000000aabbccddeeff"))
		three.send(own)
		source.expect(t, own)
		bystander.expect(t, own)
		server.Run("names", "remove", "mine", "aa:bb:cc:dd:ee:ff")
		nothingElse(t)
	})
	s.Run("only from the core", func(t *testing.T) {
		core, probe := s.Node("r2").Capture("box2"), frame(group, etarch, []byte("probe"))
		settle(t, source, group, two, three)
		captured := core.Wait("the frame in GRE", func(f lab.Frame) bool { return bytes.HasSuffix(f.Data, probe) })
		gre, ok := gopacket.NewPacket(captured.Data, layers.LayerTypeEthernet, gopacket.Default).Layer(layers.LayerTypeGRE).(*layers.GRE)
		if !ok || gre.Protocol != layers.EthernetTypeTransparentEthernetBridging || !bytes.Equal(gre.Payload, probe) {
			t.Fatalf("in the core: % x", captured.Data)
		}
		addresses := lab.Addrs(box1, box2, box3, lab.HostAddress)
		send(t, hostAt(s.Lab, lab.IPv4, "up1", far), addresses[0], addresses[1], unix.IPPROTO_GRE, gre, gopacket.Payload(probe))
		waitCounter(s.Lab, s.Boxes[1], "drop_carry_not_from_core", 1)
		// These cross the first box as plain IP, and reach the second by its core port.
		host := hostAt(s.Lab, lab.IPv4, "host", lab.HostAddress)
		send(t, host, addresses[3], addresses[1], unix.IPPROTO_GRE, gre, gopacket.Payload(probe))
		gre.Key++
		send(t, host, addresses[2], addresses[1], unix.IPPROTO_GRE, gre, gopacket.Payload(probe))
		waitCounter(s.Lab, s.Boxes[1], "drop_carry_stranger", 2)

		source.send(slices.Concat(probe[:12], unhex("81000005"), probe[12:]))
		caughtUp(t, source, box2, two)
		nothingElse(t)
	})
	s.Run("too big for the far port", func(t *testing.T) {
		s.Boxes[2].Node.IP("link set edge mtu 1400")
		full := numbered(group, 1)
		source.send(full...)
		two.expect(t, full...)
		waitCounter(s.Lab, s.Boxes[2], "drop_carry_too_big", 1)
		s.Boxes[2].Node.IP("link set edge mtu 1500")
		nothingElse(t)
	})
	s.Run("names outlive the route server", func(t *testing.T) {
		server.Kill()
		settle(t, source, group, two, three)
		if file, err := os.ReadFile(filepath.Join(server.StateDir, "names.json")); err != nil || !strings.Contains(string(file), `"version": 1`) {
			t.Errorf("%v: %s", err, file)
		}
		s.Boxes[0].Kill()
		s.Boxes[0].Start()
		server.Start()
		s.WaitReady()
		waitNames(learnt...)
		caughtUp(t, two, box1, source)
		caughtUp(t, three, box1, source)
		caughtUp(t, source, box3, three)
		settle(t, source, group, two, three)

		three.send(frame(everyone, etarch, []byte("leave "+group)))
		waitNames(names.Name{Architecture: "etarch", Name: group, Boxes: []string{box2}}, learnt[1])
		caughtUp(t, source, box3, three)
		settle(t, source, group, two)
		caughtUp(t, source, box3, three)
	})
}

// Three ports of two boxes are on one LAN, where each would read what another writes.
func TestCarryNeverLoops(t *testing.T) {
	t.Parallel()
	l := lab.New(t, lab.Topology{Links: []lab.Link{
		lab.LAN("core", "a core 10.0.0.1/24", "b core 10.0.0.2/24", "c core 10.0.0.3/24"),
		lab.LAN("shared", "near eth0", "a edge", "b edge"),
		lab.Cable("a second", "shared second"),
		lab.Cable("far eth0", "c edge"),
	}})
	l.Node("shared").IP("link set second master bridge")
	start := func(name, id, edge, rest string) *lab.Daemon {
		return l.Node(name).StartAsnfwd(fmt.Sprintf("name: %s\nasn: 65000\nrouter_id: %s\nbox: {edge: [%s], core: [core], datapath: tun, %s}\n%s", name, id, edge, carried, rest))
	}
	const feed = "bgp: {neighbors: [{address: 10.0.0.3, asn: 65000, role: feed}]}"
	server := start("c", "10.0.0.3", "edge", "route_server: {}\nbgp: {neighbors: [{address: 10.0.0.1, asn: 65000, role: box}, {address: 10.0.0.2, asn: 65000, role: box}]}")
	a, b := start("a", "10.0.0.1", "edge, second", feed), start("b", "10.0.0.2", "edge", feed)
	const all, onlyB = "030000000001", "030000000002"
	l.Wait("the boxes", func() error {
		_, err := server.Try("names", "add", "etarch", all, "a,b,c")
		return err
	})
	b.WaitOutput("served_by=a")
	a.WaitOutput("port=second")
	near, far := stationAt(l, "near"), stationAt(l, "far")
	for _, pair := range [][2]*station{{near, far}, {far, near}, {near, far}} {
		frames := numbered(all, 50)
		pair[0].send(frames...)
		pair[1].expect(t, frames...)
	}
	server.Run("names", "add", "etarch", onlyB, "b")
	settle(t, far, onlyB, near)

	a.Kill()
	b.WaitOutput(`served_by=""`)
	settle(t, far, onlyB, near)
	settle(t, near, all, far)
	near.expect(t)
}

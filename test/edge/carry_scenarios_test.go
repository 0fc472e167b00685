package edge

import (
	"bytes"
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
	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
)

const (
	group, novaName  = "030000000001", "0123456789abcdef"
	box1, box2, box3 = "10.0.1.2", "10.0.2.2", "10.0.3.2"
)

// joined are the names that the stations ask for. Every scenario starts with the first.
var joined = []names.Name{
	{Architecture: "etarch", Name: group, Boxes: []string{box2, box3}},
	{Architecture: "novagenesis", Name: novaName, Boxes: []string{box2}},
}

// carryLab is the standard lab with the example controller, and a station behind
// each box. The stations two and three have joined a group.
type carryLab struct {
	*lab.Standard
	server                        *lab.Daemon
	source, two, three, bystander *station
	barriers                      int
}

func startCarryLab(t *testing.T, datapath, controller string) *carryLab {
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
	c := &carryLab{
		Standard: s, server: server,
		source: stationAt(s.Lab, "host"), two: stationAt(s.Lab, "member2"), three: stationAt(s.Lab, "member3"), bystander: stationAt(s.Lab, "bystander"),
	}
	c.two.send(frame(everyone, etarch, []byte("join "+group)))
	c.three.send(frame(everyone, etarch, []byte("join "+group)))
	c.waitNames(joined[0])
	for _, from := range []*station{c.source, c.two, c.bystander} {
		c.waitCaughtUp(t, from, box3, c.three)
	}
	return c
}

func (s *carryLab) waitNames(want ...names.Name) {
	s.Wait("the names", func() error {
		var got []names.Name
		s.server.JSON(&got, "names", "list")
		return lab.Equal(cmp.Diff(want, got), "")
	})
}

// waitCaughtUp waits until the box of the station from has every change so far.
// Changes arrive in order, so it adds one more name and waits for that to work.
func (s *carryLab) waitCaughtUp(t *testing.T, from *station, box string, at *station) {
	t.Helper()
	s.barriers++
	name := fmt.Sprintf("0300000001%02x", s.barriers)
	s.server.Run("names", "add", "etarch", name, box)
	settle(t, from, name, at)
	s.server.Run("names", "remove", "etarch", name)
}

func (s *carryLab) expectNothingElse(t *testing.T) {
	t.Helper()
	for _, station := range []*station{s.source, s.two, s.three, s.bystander} {
		station.expect(t)
	}
}

func TestCarry(t *testing.T) {
	t.Parallel()
	need.Lab(t)
	controller := filepath.Join(t.TempDir(), "join")
	out, err := exec.Command("go", "build", "-buildvcs=false", "-o", controller, "../../examples/join").CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	for _, datapath := range []string{"tun", "xdp"} {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			scenario := lab.Scenarios(t, func(t *testing.T) *carryLab { return startCarryLab(t, datapath, controller) })
			scenario("frames arrive unchanged beside IP traffic", framesBesideIP)
			scenario("members and others may send", membersAndOthersSend)
			scenario("only boxes in the core may deliver frames", onlyFromTheCore)
			scenario("a frame too big for the far port is counted", tooBigForTheFarPort)
			scenario("names outlive the route server", namesOutliveTheRouteServer)
		})
	}
}

func framesBesideIP(t *testing.T, s *carryLab) {
	// Full-size frames do not fit this link once wrapped.
	s.Node("r1").IP("link set r2 mtu 1520")
	s.Node("srv1").Start("iperf3", "-s", "--forceflush").WaitOutput("listening")
	iperf := s.Host.Start("iperf3", "-c", far, "-t", "120", "-b", "2M", "-i", "0.2", "--forceflush")
	iperf.WaitOutput("sec")
	before := s.Boxes[1].Status().Counters["restored"]

	frames := numbered(group, 1000)
	s.source.send(frames...)
	s.two.expect(t, frames...)
	s.three.expect(t, frames...)

	// Half of these are held until somebody wants them. Messages overlap.
	frames = nil
	for id := 0; id < 1000; id += 2 {
		first, second := message(novaName, id, bytes.Repeat([]byte{byte(id)}, id%5*700)), message(novaName, id+1, make([]byte, id%3*1000))
		frames = slices.Concat(frames, first[:1], second, first[1:])
	}
	s.source.send(frames[:len(frames)/2]...)
	s.two.send(message(everyone+"ffff", 1, []byte("join "+novaName))...)
	s.source.send(frames[len(frames)/2:]...)
	s.two.expect(t, frames...)
	s.expectNothingElse(t)
	s.Wait("iperf3's packets", func() error {
		return lab.Equal(iperf.Running() && s.Boxes[1].Status().Counters["restored"] > before, true)
	})
	iperf.Kill()
	counters := s.server.Status().Counters
	if counters["carry_delivered"]+counters["drop_carry_stranger"] > 0 {
		t.Errorf("a box outside the group got frames: %v", counters)
	}
}

func membersAndOthersSend(t *testing.T, s *carryLab) {
	settle(t, s.two, group, s.three)
	settle(t, s.bystander, group, s.two, s.three)
	s.server.Run("names", "add", "mine", "0xAABBCCDDEEFF", "fourth", box1)
	own := frame(everyone, mine, unhex("00000000aabbccddeeff"))
	s.three.send(own)
	s.source.expect(t, own)
	s.bystander.expect(t, own)
	s.server.Run("names", "remove", "mine", "aa:bb:cc:dd:ee:ff")
	s.expectNothingElse(t)
}

func onlyFromTheCore(t *testing.T, s *carryLab) {
	core, probe := s.Node("r2").Capture("box2"), frame(group, etarch, []byte("probe"))
	settle(t, s.source, group, s.two, s.three)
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

	s.source.send(slices.Concat(probe[:12], unhex("81000005"), probe[12:]))
	s.waitCaughtUp(t, s.source, box2, s.two)
	s.expectNothingElse(t)
}

func tooBigForTheFarPort(t *testing.T, s *carryLab) {
	s.Boxes[2].Node.IP("link set edge mtu 1400")
	full := numbered(group, 1)
	s.source.send(full...)
	s.two.expect(t, full...)
	waitCounter(s.Lab, s.Boxes[2], "drop_carry_too_big", 1)
	s.expectNothingElse(t)
}

func namesOutliveTheRouteServer(t *testing.T, s *carryLab) {
	s.two.send(message(everyone+"ffff", 1, []byte("join "+novaName))...)
	s.waitNames(joined...)
	s.server.Kill()
	settle(t, s.source, group, s.two, s.three)
	if file, err := os.ReadFile(filepath.Join(s.server.StateDir, "names.json")); err != nil || !strings.Contains(string(file), `"version": 1`) {
		t.Errorf("%v: %s", err, file)
	}
	s.Boxes[0].Kill()
	s.Boxes[0].Start()
	s.server.Start()
	s.WaitReady()
	s.waitNames(joined...)
	s.waitCaughtUp(t, s.two, box1, s.source)
	s.waitCaughtUp(t, s.three, box1, s.source)
	s.waitCaughtUp(t, s.source, box3, s.three)
	settle(t, s.source, group, s.two, s.three)

	s.three.send(frame(everyone, etarch, []byte("leave "+group)))
	s.waitNames(names.Name{Architecture: "etarch", Name: group, Boxes: []string{box2}}, joined[1])
	s.waitCaughtUp(t, s.source, box3, s.three)
	settle(t, s.source, group, s.two)
	s.waitCaughtUp(t, s.source, box3, s.three)
}

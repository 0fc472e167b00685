package edge

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"testing"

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

func TestCarryFollowsTheEdgePorts(t *testing.T) {
	t.Parallel()
	l := lab.New(t, lab.Topology{Links: []lab.Link{
		lab.Cable("a core 10.0.0.1/24", "b core 10.0.0.2/24"), lab.Cable("near eth0", "a cust1"), lab.Cable("office eth0", "b office"),
	}})
	const box = "asn: 65000\nbox: {edge: [%s], core: [core], datapath: tun, " + carried + "}\n"
	const b = box + "name: b\nrouter_id: 10.0.0.2\nroute_server: {}\nbgp: {neighbors: [{address: 10.0.0.1, asn: 65000, role: box}]}"
	server := l.Node("b").StartAsnfwd(fmt.Sprintf(b, `"cust*"`))
	l.Node("a").StartAsnfwd(fmt.Sprintf(box, `"cust*"`) + "name: a\nrouter_id: 10.0.0.1\nbgp: {neighbors: [{address: 10.0.0.2, asn: 65000, role: feed}]}")
	const name = "030000000001"
	l.Wait("the boxes", func() error {
		_, err := server.Try("names", "add", "etarch", name, "b")
		return err
	})
	near := stationAt(l, "near")
	waitCarriedTo := func(at *station) {
		l.Wait("a frame at "+at.name, func() error {
			near.send(frame(name, etarch))
			return lab.Equal(slices.ContainsFunc(at.Frames(), func(f lab.Frame) bool { return binary.BigEndian.Uint16(f.Data[12:]) == etarch }), true)
		})
	}
	l.Add(lab.Topology{Links: []lab.Link{lab.Cable("far eth0", "b cust7")}})
	waitCarriedTo(stationAt(l, "far"))
	server.Reload(fmt.Sprintf(b, "office"))
	waitCarriedTo(stationAt(l, "office"))
}

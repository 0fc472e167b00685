package forward

import (
	"bytes"
	"encoding/binary"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/asnfwd/asnfwd/internal/features/fabric/ether"
	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

const xdpDrop, xdpPass, xdpTX, xdpRedirect = 1, 2, 3, 4

// testPorts has two that work, a narrow one, one that is down and one missing.
// The kernel runs a test's frames as if they came from the first.
func testPorts() []Port {
	ports := []Port{{Index: 1, MTU: 1500, Up: true}, {Index: 12, MTU: 1500, Up: true}, {Index: 13, MTU: 70, Up: true}, {Index: 14}, {}}
	for i := range ports {
		ports[i].MAC, ports[i].Peer, ports[i].TakesXDP = ether.MAC{2, 0, 0, 0, 0, byte(i)}, ether.MAC{2, 9, 9, 9, 9, byte(i)}, true
	}
	return ports
}

// made ends a test unless its relay or labeler was made, and gives that its ports.
func made[T interface {
	SetPorts([]Port) error
	Close()
}](t *testing.T, create func(xdp bool) (T, error)) (portable, xdp T) {
	need.Root(t)
	need.Linux(t, 5, 18)
	var both [2]T
	for i := range both {
		one, err := create(i == 1)
		check(t, err)
		t.Cleanup(one.Close)
		check(t, one.SetPorts(testPorts()))
		both[i] = one
	}
	return both[0], both[1]
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func run(t *testing.T, p *plane, frame []byte) (verdict uint32, out []byte) {
	t.Helper()
	options := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+256)}
	verdict, err := p.xdp.main.Run(&options)
	check(t, err)
	return verdict, options.DataOut
}

// compare gives a frame to both twins, and returns what they sent.
func compare(t *testing.T, handle ether.Handler, xdp *plane, frame []byte) []byte {
	t.Helper()
	want, _ := handle(1, append(make([]byte, ether.Headroom), frame...))
	verdict, got := run(t, xdp, frame)
	if want == nil && verdict != xdpDrop || want != nil && (verdict != xdpRedirect || !bytes.Equal(got, want)) {
		t.Fatalf("frame %x\nXDP   %x, verdict %d\nGo    %x", frame, got, verdict, want)
	}
	return want
}

func compareTotals(t *testing.T, portable, xdp Totals, raised ...counter) {
	t.Helper()
	if !maps.Equal(portable.Counters, xdp.Counters) || portable.Bytes != xdp.Bytes {
		t.Errorf("Go counted %v %v\nXDP counted %v %v", portable.Counters, portable.Bytes[:6], xdp.Counters, xdp.Bytes[:6])
	}
	for _, c := range raised {
		if xdp.Counters[counterNames[c]] == 0 {
			t.Errorf("no frame raised %s", counterNames[c])
		}
	}
}

func noise(random *rand.Rand, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(random.Uint32())
	}
	return b
}

func TestBothRelaysGiveTheSameBytes(t *testing.T) {
	portable, xdp := made(t, newRelay)
	random := rand.New(rand.NewPCG(1, 2))
	for i := range 4000 {
		key := []uint32{0, 7, 11, 4294967291}[i/1000]
		if i%1000 == 0 {
			check(t, portable.SetKey(key))
			check(t, xdp.SetKey(key))
		}
		frame := noise(random, 120)
		copy(frame[12:], "\x88\xb6")
		if i%2 == 0 {
			copy(frame[12:], "\x88\xb5")
			frame[16], frame[17], frame[18] = byte(random.IntN(20)/19), byte(random.IntN(7)), byte(random.IntN(3))
		} else {
			frame[16] %= 8
		}
		compare(t, portable.relay, &xdp.plane, frame[:14+random.IntN(90)])
	}
	compareTotals(t, portable.Totals(), xdp.Totals(), relayed, dropCutShort, dropHopLimit, dropNoKey, dropNoPort, dropPortDown, dropTooBig)
}

func TestXDPLeavesToTheKernelWhatIsNotItsOwn(t *testing.T) {
	portable, xdp := made(t, newRelay)
	ports := testPorts()
	ports[1].TakesXDP = false
	check(t, xdp.SetPorts(ports))
	group, ours := "\x01\x80\xc2\x00\x00\x0e", string(ports[0].MAC[:])
	for _, frame := range []string{ours + "source\x08\x00ip", group + "source\x88\xcchello", "\x02othersource\x88\xcchello", ours + "source\x88\xb5\x08\x00\x00\x02\x01slow"} {
		verdict, out := run(t, &xdp.plane, []byte(frame))
		if verdict != xdpPass || string(out) != frame {
			t.Errorf("%q: verdict %d, %q", frame, verdict, out)
		}
	}
	verdict, out := run(t, &xdp.plane, []byte(ours+"source\x88\xcchello"))
	if verdict != xdpTX || string(out) != group+ours+"\x88\xcchello" {
		t.Errorf("an echo: verdict %d, %q", verdict, out)
	}
	portable.relay(99, append(make([]byte, ether.Headroom), "dddddd"+"ssssss\x88\xb5\x08\x00\x00\x01\x01"...))
	got := portable.Totals().Counters["drop_label_from_edge"]
	if got != 1 {
		t.Errorf("a frame from an interface that is no port was counted %d times", got)
	}
}

// packet returns an IP header, valid but for its length, before a payload.
func packet(source, destination netip.Addr, protocol, hops byte, payload []byte) []byte {
	if source.Is6() {
		return slices.Concat([]byte{0x60, 0, 0, 0, 0, 0, protocol, hops}, source.AsSlice(), destination.AsSlice(), payload)
	}
	h := slices.Concat([]byte{0x45, 0, 0, 0, 0, 0, 0, 0, hops, protocol, 0, 0}, source.AsSlice(), destination.AsSlice())
	var sum uint32
	for i := 0; i < len(h); i += 2 {
		sum += uint32(binary.BigEndian.Uint16(h[i:]))
	}
	sum = sum&0xffff + sum>>16
	binary.BigEndian.PutUint16(h[10:], ^uint16(sum+sum>>16))
	return append(h, payload...)
}

func frameOf(packet []byte) []byte {
	if packet[0]>>4 == 6 {
		return append([]byte("\x02ddddd"+"ssssss\x86\xdd"), packet...)
	}
	return append([]byte("\x02ddddd"+"ssssss\x08\x00"), packet...)
}

var (
	addr, prefix = netip.MustParseAddr, netip.MustParsePrefix

	testDestinations = map[netip.Prefix]Destination{
		prefix("11.128.0.1/32"): {0, true}, prefix("fd0b::8000:0:0:1/128"): {0, true}, prefix("10.1.0.0/16"): {0, false}, prefix("2001:db8:1::/48"): {0, false},
		prefix("10.1.2.0/24"): {1, false}, prefix("10.3.0.0/16"): {2, false}, prefix("10.4.0.0/16"): {9, false},
	}
)

func testRoutes() []Route {
	path := func(port int, f label.Format, relays int) Path {
		hops := []label.Hop{{Key: 67, Port: 1}, {Key: 71, Port: port}}
		l, _ := label.Of(hops)
		return Path{port, f.Header(slices.Repeat(hops, 8)[:relays], l)}
	}
	return []Route{
		{
			Paths: []Path{path(1, label.Key, 2), path(2, label.Stack, 16), path(3, label.Stack, 1)},
			Pins: []Pin{
				{prefix("10.9.0.1/32"), prefix("0.0.0.0/0"), path(2, label.Plain, 0)}, {prefix("10.9.0.0/30"), prefix("10.1.0.0/17"), path(4, label.Key, 2)},
				{prefix("2001:db8:9::/127"), prefix("2001:db8::/32"), path(2, label.Key, 2)},
			},
		},
		{Paths: []Path{path(2, label.Stack, 3)}},
		{},
	}
}

func madeLabelers(t *testing.T) (portable, xdp *Labeler) {
	portable, xdp = made(t, func(xdp bool) (*Labeler, error) { return newLabeler(77, ether.MAC{2, 7}, xdp) })
	for _, l := range []*Labeler{portable, xdp} {
		check(t, l.SetDestinations(map[netip.Prefix]Destination{prefix("10.5.0.0/16"): {}, prefix("10.1.2.0/24"): {}}))
		check(t, l.SetRoutes(testRoutes()[1:]))
		check(t, l.SetDestinations(testDestinations))
		check(t, l.SetRoutes(testRoutes()))
	}
	return portable, xdp
}

func TestBothLabelersGiveTheSameBytes(t *testing.T) {
	portable, xdp := madeLabelers(t)
	random := rand.New(rand.NewPCG(3, 4))
	pick := func(texts ...string) netip.Addr { return addr(texts[random.IntN(len(texts))]) }
	for i := range 4000 {
		source, locator, tunnel := pick("10.9.0.1", "10.9.0.2", "10.9.0.7"), addr("11.128.0.1"), byte(254)
		destination := pick("10.1.0.1", "10.1.2.3", "10.1.200.1", "10.3.0.1", "10.4.0.1", "10.5.0.1", "11.128.0.1")
		if i%3 == 0 {
			source, destination, locator, tunnel = pick("2001:db8:9::1", "2001:db8:9::2"), pick("2001:db8:1::1", "2001:db8:2::1"), addr("fd0b::8000:0:0:1"), 41
		}
		p := packet(source, destination, []byte{1, 6, 17, 132}[random.IntN(4)], byte(random.Uint32()), noise(random, random.IntN(60)))
		if source.Is4() && i%5 == 0 {
			p[0], p[6] = 0x45+byte(random.IntN(3)), byte(random.Uint32())&0x61
		}
		if i%2 == 0 {
			p = packet(source, locator, tunnel, byte(random.Uint32()), p)
		}
		if i%7 == 0 {
			p = p[:1+random.IntN(len(p))]
		}
		frame := frameOf(p)
		if len(frame) >= 14+40 || frame[12] == 8 && len(frame) >= 14+20 { // The kernel refuses less.
			compare(t, portable.label, &xdp.plane, frame)
		}
	}
	compareTotals(t, portable.Totals(), xdp.Totals(), labelled, dropCutShort, dropNoPath, dropPortDown, dropTooBig)
	a, b := portable.BoxBytes(0), xdp.BoxBytes(0)
	if a != b || a == 0 {
		t.Errorf("bytes for the first box: Go %d, XDP %d", a, b)
	}
}

func TestTheOuterHeaderGoesAndLeavesItsHopLimit(t *testing.T) {
	portable, xdp := madeLabelers(t)
	from, to := addr("10.9.0.1"), addr("203.0.113.1")
	got := compare(t, portable.label, &xdp.plane, frameOf(packet(from, addr("11.128.0.1"), 254, 63, packet(from, to, 17, 64, []byte("data")))))
	want := frameOf(packet(from, to, 17, 63, []byte("data")))
	if !bytes.Equal(got[12:], want[12:]) {
		t.Errorf("got %x, want %x", got, want)
	}
}

func TestFlowsSpreadEvenly(t *testing.T) {
	var counts [3]int
	for port := range 30_000 {
		f := flow{source: addr("10.0.0.1"), destination: addr("10.0.1.1"), protocol: 17, ports: [4]byte{byte(port >> 8), byte(port), 0, 53}}
		counts[f.pick(len(counts))]++
	}
	if slices.Min(counts[:]) < 9700 {
		t.Errorf("got %v", counts)
	}
}

func TestABoxTakesOffOnlyAKeyFromACorePort(t *testing.T) {
	l, err := newLabeler(77, ether.MAC{2, 7}, false)
	check(t, err)
	check(t, l.SetPorts(testPorts()))
	const key = "\x88\xb6\x08\x00\x40\x00labellabel12"
	for _, c := range []struct {
		from           int
		in, out, count string
	}{
		{1, key + "ip", "\x02\x07\x00\x00\x00\x00source\x08\x00ip", ""},
		{99, key + "ip", "", "drop_label_from_edge"},
		{1, key[:10], "", "drop_label_cut_short"},
		{1, "\x88\xb5\x08\x00\x00\x01\x01ip", "", "drop_label_stray"},
		{1, "\x88\xb6\x08\x06" + key[4:], "", "drop_label_stray"},
	} {
		before := l.Totals().Counters[c.count]
		out, _ := l.unlabel(c.from, append(make([]byte, ether.Headroom), "destinsource"+c.in...))
		if string(out) != c.out || c.count != "" && l.Totals().Counters[c.count] != before+1 {
			t.Errorf("%+v: got %q, %v", c, out, l.Totals().Counters)
		}
	}
}

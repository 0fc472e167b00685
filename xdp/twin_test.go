package xdp

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/fwdtable"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/translate"
)

// The values of enum xdp_action.
const (
	actionDrop     = 1
	actionPass     = 2
	actionRedirect = 4
)

// twin is the program beside the Go logic, on one table and one set of routes.
// Test runs send no frame anywhere.
type twin struct {
	*box
	lab   *lab.Lab
	logic translate.Box
}

// A neighbor's MAC address ends as its address does.
var twinRoutes = []struct {
	prefix, gateway, port string
	mtu                   int
}{
	// The longest come first.
	{"11.0.0.66/32", "10.0.1.2", "edge", 1500},
	{"11.0.0.77/32", "10.0.2.3", "core", 1400},
	{"10.0.1.2/32", "10.0.1.2", "edge", 1500},
	{"10.0.1.4/32", "10.0.1.4", "edge", 1500},
	{"20.1.0.0/16", "10.0.1.2", "edge", 1500},
	{"11.0.0.0/8", "10.0.2.3", "core", 1500},
	{"20.0.0.0/8", "10.0.2.3", "core", 1500},
}

var twinLocal = lab.Addrs("10.0.1.1", "10.0.2.1", "10.0.1.255")

func (w *twin) Local(a netip.Addr) bool { return slices.Contains(w.twins(twinLocal), a) }

// twins returns the addresses in the family under test.
func (w *twin) twins(addresses []netip.Addr) (out []netip.Addr) {
	for _, a := range addresses {
		out = append(out, w.family.Addr(a))
	}
	return out
}

func (w *twin) etherType() []byte { return [...][]byte{{8, 0}, {0x86, 0xdd}}[w.family] }

func eachFamily(t *testing.T, test func(*testing.T, *twin)) {
	for _, f := range lab.Families {
		t.Run(f.String(), func(t *testing.T) { test(t, newTwinIn(t, f)) })
	}
}

func (w *twin) Route(a netip.Addr) (translate.Side, int) {
	i := findRoute(a)
	if i >= 0 {
		return w.ports[twinRoutes[i].port].Side, twinRoutes[i].mtu
	}
	return translate.Nowhere, 0
}

func findRoute(a netip.Addr) int {
	for i, r := range twinRoutes {
		if lab.FamilyOf(a).Prefix(netip.MustParsePrefix(r.prefix)).Contains(a) {
			return i
		}
	}
	return -1
}

// twinLocators are those of the twin's exits, then some origins', then its sets'.
var twinLocators = lab.Addrs("11.128.0.1", "11.128.0.2", "11.128.0.3", "11.128.0.4", "11.0.254.176", "11.0.0.66", "11.0.0.77", "11.200.0.1")

var setLocator = twinLocators[7]

func newTwin(t *testing.T) *twin { return newTwinIn(t, lab.IPv4) }

func newTwinIn(t testing.TB, f lab.Family) *twin {
	l := lab.New(t, lab.Topology{IPv6: f == lab.IPv6, Links: []lab.Link{
		lab.Cable("box edge 10.0.1.1/24", "a eth0"),
		lab.Cable("box core 10.0.2.1/24", "b eth0"),
	}})
	node := l.Node("box")
	for _, r := range twinRoutes {
		node.IP(f.Texts(fmt.Sprintf("route add %s via %s dev %s onlink mtu lock %d", r.prefix, r.gateway, r.port, r.mtu),
			fmt.Sprintf("neighbor replace %s dev %s lladdr 02:00:00:00:00:%02x", r.gateway, r.port, addr(r.gateway).As4()[3]))...)
	}
	s, locators := usual, f.Prefix(usual.Range)
	if f == lab.IPv6 {
		s.IPv6.Range = locators
	}
	w := &twin{lab: l, box: newBox(t, node, s, "edge", "core")}
	node.Must(func() error { return w.SetLocal(w.twins(twinLocal)) })
	w.logic = translate.Box{Range: locators, Protocol: usual.Protocol, Table: w.familyTable(), Kernel: w}
	return w
}

// fill gives the table every kind of target, and returns addresses that have
// each kind of route in the kernel.
func (w *twin) fill(r *rand.Rand) (destinations []netip.Addr) {
	edge := w.ports["edge"].Index
	exits := w.family.Addrs("10.0.1.2", "10.0.1.4", "192.0.2.1", "192.0.2.2", "192.0.2.3", "10.0.1.1")
	places := []translate.Place{{Port: edge}, {Port: edge}, {}, {}, {}, {Here: true}}
	for i, exit := range exits {
		change := fib.ExitChange{Exit: exit}
		if i < 4 {
			change.Locator = w.family.Addr(twinLocators[i])
		}
		places[i].Down, places[i].MTU = r.IntN(4) == 0, sample.Pick(r, 0, 0, 1450)
		w.familyTable().SetPlace(exit, places[i])
		w.familyTable().Apply(fib.Changes{Exits: []fib.ExitChange{change}})
	}
	const sets = 12
	for id := range fib.SetID(sets) {
		members := slices.DeleteFunc(slices.Clone(exits), func(netip.Addr) bool { return r.IntN(5) > 1 })
		w.familyTable().Apply(fib.Changes{Sets: []fib.SetChange{{ID: id + 1, Locator: w.family.Addr(sample.Pick(r, netip.Addr{}, setLocator, setLocator)), Members: members}}})
	}
	exits = append(exits, netip.Addr{})
	for i := range 120 {
		target := sample.Pick(r, fib.Target{Native: true}, fib.Target{Discard: true})
		if r.IntN(6) != 0 {
			target = fib.Target{
				Origin: uint32(i),
				Exit:   sample.Pick(r, exits...), Backup: sample.Pick(r, exits...),
				OriginLocator: sample.Pick(r, netip.Addr{}, netip.Addr{}, originLocator, originLocator, twinLocators[5], twinLocators[6]),
			}
			if r.IntN(3) == 0 {
				target.Set, target.OriginLocator = fib.SetID(1+r.IntN(sets)), netip.Addr{}
			}
		}
		first := fmt.Sprintf("%s.%d.0", []string{"20.1", "20.1", "20.2", "11.2"}[i%4], i)
		alternates := slices.DeleteFunc(slices.Clone(exits[:len(places)]), func(netip.Addr) bool { return r.IntN(2) == 0 })
		w.route(fmt.Sprint(first, "/", 24+i%3), fib.TargetID(i+1), target, alternates...)
		destinations = append(destinations, addr(first).Next())
	}
	return w.twins(append(destinations, lab.Addrs("20.1.0.200", "20.1.1.200", "20.2.200.1", "11.2.200.1", "30.0.0.1",
		"10.0.1.1", "10.0.1.255", "224.0.0.5", "255.255.255.255", "127.0.0.1", "0.1.2.3", "fe80::1")[:11+w.family]...))
}

func (w *twin) configure(s Settings) error {
	w.logic.Format, w.logic.Protocol, w.logic.CoreMTU, w.logic.MSS = s.Format, s.Protocol, s.CoreMTU, s.MSS
	w.logic.Port = s.Port
	if w.family == lab.IPv6 {
		s.IPv6 = Settings6{Range: w.logic.Range, CoreMTU: s.CoreMTU, MSS: s.MSS, OneRoute: s.OneRoute, SinglePath: s.SinglePath}
	}
	return w.Configure(s)
}

func (w *twin) frame(port string, packet []byte) []byte {
	return slices.Concat([]byte(w.ports[port].MAC), []byte{2, 0, 0, 0, 0, 9}, w.etherType(), packet)
}

// xdpContext is struct xdp_md.
type xdpContext struct{ Data, End, Meta, Ingress, Queue, Egress uint32 }

// run gives the program one frame. It has to be called inside the node.
func (w *twin) run(port string, frame []byte) (action uint32, out []byte, counted translate.Counters, err error) {
	var before [translate.MaxCounters]uint64
	for c := range translate.Known().All() {
		before[c] = w.count(c)
	}
	// The kernel makes no socket buffer for a test with less than a header.
	p := w.ports[port]
	if p.Hook == TC && len(frame) >= 14+sample.HeaderSize(w.logic.Range.Addr()) {
		action, out, err = w.runOnTC(p.Index, frame)
	} else {
		action, out, err = runProgram(w.objects.Asnfwd, frame, xdpContext{End: uint32(len(frame)), Ingress: uint32(p.Index)})
	}
	for c := range translate.Known().All() {
		counted |= translate.Counters(w.count(c)-before[c]) << c
	}
	return action, out, counted, err
}

func runProgram(program *ebpf.Program, frame []byte, context any) (action uint32, out []byte, err error) {
	options := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+256), Context: context}
	action, err = program.Run(&options)
	return action, options.DataOut, err
}

// compare gives the program one packet and the Go logic its finished form, and
// returns what the program counted.
func (w *twin) compare(port string, packet, finished []byte) (translate.Counters, error) {
	frame := w.frame(port, packet)
	action, got, counted, err := w.run(port, frame)
	if err != nil {
		return 0, err
	}
	r := w.logic.Process(bufferFor(&w.logic, finished), w.ports[port].Side)
	var want []byte
	same := counted == r.Counters
	switch action {
	case actionPass:
		// The tc hook does not count what the pass-through counters may have counted.
		unsound := w.ports[port].Hook == TC && (r.Counters.Has(translate.DropMalformed) || r.Counters.Has(translate.DropMartian))
		inTransit := w.logic.Process(bufferFor(&w.logic, finished), translate.Edge).Verdict != translate.Pass
		want, same = frame, counted == 1<<translate.HandedOver || counted == 0 && (!inTransit || unsound)
	case actionDrop:
		// Of a flood that would go back to the core, only some packets are answered.
		want, same = got, same && (r.Verdict == translate.Drop || r.Counters.Has(translate.DropBackToCore))
	case actionRedirect:
		if r.Verdict == translate.ByRoute {
			plain, _ := sample.Decode(r.Packet)
			r.Via = plain.Destination
		}
		same = same && r.Via.IsValid() && findRoute(r.Via) >= 0
		if same {
			route := twinRoutes[findRoute(r.Via)]
			translate.AddTTL(r.Packet, -1)
			want = slices.Concat([]byte{2, 0, 0, 0, 0, addr(route.gateway).As4()[3]}, w.ports[route.port].MAC, w.etherType(), r.Packet)
		}
	}
	if err := w.sameTraffic(&r, action == actionRedirect); err != nil {
		return 0, fmt.Errorf("on %s, for %x: %w", port, frame, err)
	}
	if !same || !bytes.Equal(got, want) {
		return 0, fmt.Errorf("on %s, the program took action %d with %q and Go gave verdict %d with %q\n  in %x\n xdp %x\n  go %x",
			port, action, counted, r.Verdict, r.Counters, frame, got, want)
	}
	return counted, nil
}

// sameTraffic checks that the program's last packet counts where Go's would.
func (w *twin) sameTraffic(r *translate.Result, sent bool) error {
	got := fwdtable.TakeUsage(w.familyTable())
	if sent {
		fwdtable.Count(w.familyTable(), r.Target, r.Exit, fwdtable.Volume{Packets: 1, Bytes: uint64(r.Length)})
	}
	want := fwdtable.TakeUsage(w.familyTable())
	if !maps.Equal(got.Exits, want.Exits) || !maps.Equal(got.Flows, want.Flows) {
		return fmt.Errorf("the program counted %v, and Go %v", got, want)
	}
	return nil
}

func bufferFor(b *translate.Box, packet []byte) []byte {
	return slices.Concat(make([]byte, b.Headroom()), packet)
}

// inCore6 returns an IPv6 packet as it may come from the core.
func inCore6(r *rand.Rand, packet []byte, destinations []netip.Addr) []byte {
	far := translate.Box{Range: fib.DefaultRange6().Prefix()}
	packet = far.Translate(bufferFor(&far, packet), sample.Twin(sample.Pick(r, twinLocators...)))
	switch r.IntN(12) {
	case 0, 1: // remarked by the core
		packet[1] = byte(r.Uint32())
	case 2:
		e := sample.ErrorTo(sample.Pick(r, destinations...), uint8(1+r.IntN(4)), 0, 0, packet[:min(len(packet), 60+r.IntN(70))])
		packet = sample.Pick(r, e, e, e.Behind(sample.DestinationOptions)).Bytes()
	}
	packet[7] -= min(packet[7], 2)
	return packet
}

func generate(r *rand.Rand, destinations []netip.Addr) []byte {
	to := sample.Pick(r, destinations...)
	packet := sample.Random(r, to).Bytes()
	switch {
	case r.IntN(2) != 0:
	case to.Is6():
		packet = inCore6(r, packet, destinations)
	default:
		far := translate.Box{Format: sample.Pick(r, translate.IPIP, translate.UDP, translate.Option), Protocol: sample.Pick[uint8](r, 4, 254), Port: sample.Pick[uint16](r, 0, 0, 0, 7000)}
		packet = far.Translate(bufferFor(&far, packet), sample.Pick(r, twinLocators...))
		switch r.IntN(12) {
		case 0, 1: // remarked by the core
			packet[1] = byte(r.Uint32())
		case 2: // the prototype's way with fragments
			copy(packet[6:8], packet[26:])
		case 4: // cut by the core
			binary.BigEndian.PutUint16(packet[6:], sample.Pick[uint16](r, sample.MoreFragments, 100))
		case 3:
			packet = sample.Error(11, 0, 0, packet[:min(len(packet), 128)]).Bytes()
			copy(packet[16:], sample.Pick(r, destinations...).AsSlice())
		}
		packet[8] -= min(packet[8], 2)
		sample.Seal(packet)
	}
	if r.IntN(4) == 0 {
		packet = sample.Damage(r, packet)
	}
	return packet
}

func TestProgramAgreesWithGo(t *testing.T) { eachFamily(t, testAgreement) }

func testAgreement(t *testing.T, w *twin) {
	const rounds, packets = 20, 1000
	r := rand.New(rand.NewPCG(4, 4))
	seen := map[translate.Counter]int{}
	for round := range rounds {
		s := usual
		s.Format, s.Protocol = translate.Format(round/2%3), sample.Pick[uint8](r, 4, 254)
		s.Port = sample.Pick[uint16](r, 0, 0, 0, 7000)
		s.CoreMTU, s.MSS, s.SinglePath = sample.Pick(r, 0, 1480), sample.Pick[uint16](r, 0, 1400), r.IntN(2) == 0
		w.logic.Labelled = round%5 == 4
		w.ports["core"].Labelled = w.logic.Labelled
		w.useHook([]Hook{Driver, Driver, TC}[round%3])
		destinations := w.fill(r)
		if round == rounds/2 {
			w.route("0.0.0.0/0", 200, fib.Target{OriginLocator: originLocator})
		}
		w.node.Must(func() error {
			err := w.configure(s)
			for i := 0; i < packets && err == nil; i++ {
				var counted translate.Counters
				packet := generate(r, destinations)
				counted, err = w.compare(sample.Pick(r, "edge", "core", "core"), packet, packet)
				for c := range counted.All() {
					seen[c]++
				}
			}
			return err
		})
	}
	t.Logf("of %d packets: %v", rounds*packets, seen)
	// Punting everything would agree too.
	n := seen[translate.HandedOver]
	if n > rounds*packets/3 {
		t.Errorf("%d packets were punted", n)
	}
	goOnly := []translate.Counter{
		translate.Fragmented, translate.ICMPRewritten, translate.PassMulticast, translate.PassLocal,
		translate.DropTTLExpired, translate.DropTooBig, translate.DropShortQuote, translate.DropNoLocatorRoute, translate.DropCoreTooNarrow,
		translate.DropNoRoute,
		translate.DropFilter, translate.DropRateLimit, // which rules_test.go compares
		translate.DropReversePath, // which Go leaves to its caller
		translate.DropPathCheck,   // which check_test.go compares
		translate.DropBackToCore,  // which only a flood shows; see the next test
	}
	if w.family == lab.IPv6 {
		goOnly = append(goOnly, translate.DropCoreFragment)
	}
	for c := range translate.Known().All() {
		if seen[c] == 0 && !slices.Contains(goOnly, c) {
			t.Errorf("no packet was counted as %v", c)
		}
	}
}

func TestAFloodBackToTheCoreIsMostlyDroppedWithoutTheDaemon(t *testing.T) {
	eachFamily(t, func(t *testing.T, w *twin) {
		const flood = 10000
		packet := sample.Datagram(w.family.Addr(addr("20.2.200.1")), 100).Bytes()
		frame := w.frame("core", packet)
		w.node.Must(func() error {
			if err := w.configure(usual); err != nil {
				return err
			}
			context := xdpContext{End: uint32(len(frame)), Ingress: uint32(w.ports["core"].Index)}
			_, err := w.objects.Asnfwd.Run(&ebpf.RunOptions{Data: frame, Context: context, Repeat: flood})
			return err
		})
		inGo := w.logic.Process(bufferFor(&w.logic, packet), translate.Core).Counters
		dropped, punted := w.count(translate.DropBackToCore), w.count(translate.HandedOver)
		// The library starts a run again if a signal interrupts it, so there may be more.
		if !inGo.Has(translate.DropBackToCore) || punted == 0 || dropped <= punted || dropped+punted < flood {
			t.Errorf("Go counts %q, and the program dropped %d and punted %d of %d packets", inGo, dropped, punted, flood)
		}
	})
}

func TestProgramFinishesChecksums(t *testing.T) { eachFamily(t, testChecksums) }

func testChecksums(_ *testing.T, w *twin) {
	to := w.family.Addr(sample.Server)
	header := sample.HeaderSize(to)
	w.ports["edge"].Unfinished, w.ports["core"].Unfinished = true, true
	w.setPorts()
	w.route("203.0.113.0/24", 1, fib.Target{OriginLocator: originLocator})
	s := usual
	s.MSS = 1400
	packets := []sample.Packet{sample.SYN(to), sample.SYN(to, 2, 4, 5, 0xb4)}
	for size := header + 8; size <= 1500-max(header, translate.UDP.Overhead()); size += 1 + size/100 {
		packets = append(packets, sample.Datagram(to, size))
	}
	w.node.Must(func() error {
		for i, p := range packets {
			s.Format = translate.Format(i % 3)
			finished, unfinished := p.Bytes(), p.Bytes()
			at := header + map[uint8]int{sample.TCP: 16, sample.UDP: 6}[p.Protocol]
			binary.BigEndian.PutUint16(unfinished[at:], sample.Sum(p.PseudoHeader()))
			for _, packet := range [][]byte{unfinished, finished} {
				configured := w.configure(s)
				if counted, err := w.compare("edge", packet, finished); !counted.Has(translate.Translated) {
					return errors.Join(fmt.Errorf("%x was counted as %q", packet, counted), configured, err)
				}
			}
			// A core router that knows the tunnel has joined and cut up its TCP.
			far := (translate.Box{Range: w.logic.Range, Protocol: 4})
			if p.Protocol == sample.TCP {
				wrap := func(packet []byte) []byte {
					return far.Translate(bufferFor(&far, packet), w.family.Addr(twinLocators[0]))
				}
				if counted, err := w.compare("core", wrap(unfinished), wrap(finished)); !counted.Has(translate.Restored) {
					return errors.Join(fmt.Errorf("%x was counted as %q", wrap(unfinished), counted), err)
				}
			}
		}
		return nil
	})
}

func TestSpoofedOwnAddressIsLeftToTheKernel(t *testing.T) {
	w := newTwin(t)
	w.route("0.0.0.0/0", 1, fib.Target{OriginLocator: originLocator})
	p := sample.Datagram(sample.Server, 60)
	p.Source = twinLocal[1]
	w.node.Must(func() error {
		action, _, _, err := w.run("edge", w.frame("edge", p.Bytes()))
		return errors.Join(lab.Equal(action, actionPass), err)
	})
}

func TestOtherTrafficIsUntouched(t *testing.T) {
	w := newTwin(t)
	w.route("0.0.0.0/0", 1, fib.Target{OriginLocator: originLocator})
	transit := w.frame("edge", sample.Datagram(sample.Server, 60).Bytes())
	w.node.Must(func() error {
		for name, frame := range map[string][]byte{
			"ARP":             slices.Concat(transit[:12], []byte{8, 6}, transit[14:]),
			"IPv6":            slices.Concat(transit[:12], []byte{0x86, 0xdd}, transit[14:]),
			"tagged":          slices.Concat(transit[:12], []byte{0x81, 0, 0, 5}, transit[12:]),
			"for another MAC": slices.Concat(transit[:5], []byte{^transit[5]}, transit[6:]),
			"for the box":     w.frame("edge", sample.Datagram(twinLocal[1], 60).Bytes()),
		} {
			if action, out, counted, err := w.run("edge", frame); err != nil || action != actionPass || counted != 0 || !bytes.Equal(out, frame) {
				return errors.Join(fmt.Errorf("%s: action %d with %q gave %x", name, action, counted, out), err)
			}
		}
		return nil
	})
}

func TestCountersAreNumberedAlike(t *testing.T) {
	source, err := os.ReadFile("bpf/counter.h")
	if err != nil {
		t.Fatal(err)
	}
	list := regexp.MustCompile(`(?s)enum counter \{(.*)NUM_COUNTERS,`).FindSubmatch(source)[1]
	var want []string
	for c := range translate.Known().All() {
		want = append(want, strings.ToUpper(c.String())+",")
	}
	got := strings.Fields(string(list))
	if !slices.Equal(got, want) {
		t.Errorf("the program has %v\nand Go has %v", got, want)
	}
}

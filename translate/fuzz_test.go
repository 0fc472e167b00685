package translate

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/sample"
)

func addSeeds(f *testing.F) {
	seeds := [][]byte{sample.PrototypeUDP, sample.PrototypeTCPOption}
	for _, format := range []Format{IPIP, Option, UDP, ip6} {
		for _, packet := range workloads(format) {
			seeds = append(seeds, packet[:min(len(packet), 200)])
		}
		quote := translated(format, format.datagram(140).Bytes(), originLocator)
		seeds = append(seeds, format.tooBig(32<<16|1400, quote).Bytes(), format.timeExceeded(16<<24, quote).Bytes())
	}
	r := rand.New(rand.NewPCG(3, 3))
	for range 40 {
		seeds = append(seeds, sample.Damage(r, sample.Random(r, sample.Pick(r, sample.Server, ip6.in(sample.Server))).Bytes()))
	}
	for _, seed := range seeds {
		for _, setup := range []uint8{0x80, 0x81, 0x83, 0x87, 0x8b, 0x92, 0x02, 0xc2, 0xa0, 0xa2} {
			f.Add(seed, setup)
		}
	}
}

// repaired gives a packet the right lengths and checksums, which a fuzzer
// would seldom find.
func repaired(packet []byte) []byte {
	h := header(slices.Clone(packet[:min(len(packet), maxPacket)]))
	if len(h) == 0 || !h.complete(h.is6()) {
		return h
	}
	h.setLength(len(h))
	h.setChecksum()
	protocol, message, _ := h.transport()
	if h.is6() && h[atNextHeader] == protocolIPv6 || !h.is6() && isIPIP(h) {
		copy(h.payload(), repaired(h.payload()))
	} else if int(protocol) == h.either(protocolICMP, protocolICMPv6) && len(message) >= icmpHeader {
		setICMPChecksum(h, message)
	}
	return h
}

func fuzzedBox(packet []byte, setup uint8) (*Box, *world, []byte) {
	b, w := newBox(Format(setup & 1))
	if setup&0x20 != 0 {
		b.Format = UDP
	}
	w.mtu = 128
	// One box in two is of the packet's family, and the other of the opposite.
	ipv6 := len(packet) > 0 && header(packet).is6()
	if ipv6 != (setup&0x40 != 0) {
		b, w = newBox(ip6)
		w.mtu = 1300 + int(setup&1)*100
	}
	if setup&4 != 0 {
		b.MSS = 1000
	}
	if setup&8 != 0 {
		w.target.Exit = ours
	}
	if setup&16 != 0 {
		w.target, w.plain = Target{}, Core
	}
	if setup&0x80 != 0 {
		packet = repaired(packet)
	}
	return b, w, packet
}

// FuzzProcess checks that whatever comes in, only valid packets come out, and
// that the guard holds.
func FuzzProcess(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, packet []byte, setup uint8) {
		b, w, packet := fuzzedBox(packet, setup)
		from := Edge + Side(setup>>1&1)
		r := process(b, packet, from)
		if r.Counters == 0 {
			t.Fatal("nothing was counted")
		}
		if from == Edge && (r.Counters.Has(Restored) || r.Counters.Has(ICMPRewritten)) {
			t.Fatalf("%v on an edge port", r.Counters)
		}
		if r.Verdict == Drop {
			return
		}
		out := decode(t, r.Packet)
		if out.Source != header(packet).source() {
			t.Fatalf("the source became %v", out.Source)
		}
		switch r.Verdict {
		case ToLocator:
			if out.Destination != r.Via || len(r.Packet) > w.mtu {
				t.Fatalf("translated to %x", r.Packet)
			}
		case ByRoute:
			side, _ := w.Route(out.Destination)
			if side == Core && b.Range.Contains(out.Destination) {
				t.Fatalf("a plain packet reaches %v", out.Destination)
			}
			if r.Counters.Has(ICMPRewritten) && (out.Protocol == sample.ICMP || out.Protocol == sample.ICMPv6) && !out.Intact() {
				t.Fatalf("rewritten to %x", r.Packet)
			}
		case Split:
			checkSplit(t, b, &r, w.mtu)
		case Reject:
			answer := r.ICMP(make([]byte, MaxICMP6), sample.Like(out.Source, boxAddress))
			if answer != nil && !decode(t, answer).Intact() {
				t.Fatalf("answered with %x", answer)
			}
		case Pass:
			if !r.Counters.Has(ICMPRewritten) {
				wantBytes(t, "passed", r.Packet, packet[:len(r.Packet)])
			}
		}
	})
}

// FuzzRoundTrip checks that restoring undoes translating, both for a packet and
// for a router's quote of it.
func FuzzRoundTrip(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, packet []byte, setup uint8) {
		b, _, packet := fuzzedBox(packet, setup)
		inCore := b.Translate(b.buffer(packet), sample.Like(b.Range.Addr(), originLocator))
		if inCore == nil {
			return
		}
		// Sealing picks one of the two ways to write a checksum of zero.
		want := edited(packet[:header(packet).length()], func([]byte) {})
		got, _ := b.Restore(slices.Clone(inCore))
		wantBytes(t, "restored", got, want)

		quoted := min(len(inCore), extendedQuote)
		exceeded := b.formatOf(packet).timeExceeded
		got, _ = b.Restore(exceeded(0, inCore[:quoted]).Bytes())
		wantBytes(t, "rewritten", got, exceeded(0, want[:quoted-len(inCore)+len(want)]).Bytes())
	})
}

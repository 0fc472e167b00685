package translate

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/sample"
)

func addSeeds(f *testing.F) {
	seeds := [][]byte{sample.PrototypeUDP, sample.PrototypeTCPOption}
	for _, format := range []Format{IPIP, Option} {
		for _, packet := range workloads(format) {
			seeds = append(seeds, packet[:min(len(packet), 200)])
		}
		quote := translated(format, sample.Datagram(sample.Server, 140).Bytes(), originLocator)
		seeds = append(seeds, sample.Error(3, 4, 32<<16|1400, quote).Bytes())
	}
	r := rand.New(rand.NewPCG(3, 3))
	for range 20 {
		seeds = append(seeds, sample.Damage(r, sample.Random(r, sample.Server).Bytes()))
	}
	for _, seed := range seeds {
		for _, setup := range []uint8{0x80, 0x81, 0x83, 0x87, 0x8b, 0x92, 0x02} {
			f.Add(seed, setup)
		}
	}
}

// repaired gives a packet the right lengths and checksums, which a fuzzer
// would seldom find.
func repaired(packet []byte) []byte {
	h := header(slices.Clone(packet[:min(len(packet), maxPacket)]))
	if !h.complete() {
		return h
	}
	h.setLength(len(h))
	h.seal()
	if isTunnel(h) {
		copy(h.payload(), repaired(h.payload()))
	} else if h[atProtocol] == protocolICMP && len(h.payload()) >= icmpHeader {
		sealICMP(h.payload())
	}
	return h
}

func fuzzedBox(packet []byte, setup uint8) (*Box, *world, []byte) {
	b, w := newBox(Format(setup & 1))
	w.mtu = 128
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
			if side, _ := w.Route(out.Destination); side == Core && b.Range.Contains(out.Destination) {
				t.Fatalf("a plain packet reaches %v", out.Destination)
			}
			if r.Counters.Has(ICMPRewritten) && sample.Sum(out.Payload) != 0xffff {
				t.Fatalf("rewritten to %x", r.Packet)
			}
		case Split:
			checkSplit(t, b, &r, w.mtu)
		case Reject:
			if answer := r.ICMP(make([]byte, MaxICMP), boxAddress); answer != nil && sample.Sum(decode(t, answer).Payload) != 0xffff {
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
		inCore := b.Translate(buffer(packet), originLocator)
		if inCore == nil {
			return
		}
		// Sealing picks one of the two ways to write a checksum of zero.
		want := edited(packet[:binary.BigEndian.Uint16(packet[atLength:])], func([]byte) {})
		got, _ := b.Restore(slices.Clone(inCore))
		wantBytes(t, "restored", got, want)

		quoted := min(len(inCore), extendedQuote)
		got, _ = b.Restore(sample.Error(icmpTimeExceeded, 0, 0, inCore[:quoted]).Bytes())
		wantBytes(t, "rewritten", got, sample.Error(icmpTimeExceeded, 0, 0, want[:quoted-len(inCore)+len(want)]).Bytes())
	})
}

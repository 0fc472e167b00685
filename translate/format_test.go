package translate

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/sample"
)

func TestPrototypePacketsByteForByte(t *testing.T) {
	plainOption := sample.Packet{
		Source: sample.Host, Destination: sample.Server, TTL: 64, Protocol: sample.TCP,
		ID: 0x50e2, Fragment: sample.DontFragment, Payload: sample.PrototypeTCPOption[28:],
	}
	for name, c := range map[string]struct {
		format       Format
		sent, inCore []byte
		delivered    []byte
	}{
		"UDP ipip":   {IPIP, sample.PrototypeUDP[20:], sample.PrototypeUDP, sample.PrototypeUDPRestored},
		"TCP ipip":   {IPIP, sample.PrototypeTCP[20:], sample.PrototypeTCP, withTTL(sample.PrototypeTCP[20:], 60)},
		"TCP option": {Option, plainOption.Bytes(), sample.PrototypeTCPOption, withTTL(plainOption.Bytes(), 60)},
	} {
		t.Run(name, func(t *testing.T) {
			b, _ := newBox(c.format)
			r := process(b, c.sent, Edge)
			wantResult(t, r, ToLocator, "translated")
			AddTTL(r.Packet, -2) // box 1 and R1
			wantBytes(t, "between the routers", r.Packet, c.inCore)

			AddTTL(r.Packet, -1) // R2
			r = process(newExitBox(), r.Packet, Core)
			wantResult(t, r, ByRoute, "restored+plain")
			AddTTL(r.Packet, -1)
			wantBytes(t, "after box 2", r.Packet, c.delivered)
		})
	}
}

func TestRestoringUndoesTranslating(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for range 7500 {
		format := sample.Pick(r, IPIP, Option, ip6)
		b, _ := newBox(format)
		b.Protocol = sample.Pick[uint8](r, 4, 254)
		// The second is a real network inside the range.
		p := sample.Random(r, format.in(sample.Pick(r, sample.Server, addr("11.2.0.1"))))
		sent := p.Bytes()
		inCore := b.Translate(b.buffer(sent), format.in(originLocator))
		outer := decode(t, inCore)
		if outer.Destination != format.in(originLocator) || outer.Source != p.Source || outer.TOS != p.TOS || format != ip6 && outer.ID != p.ID || outer.TTL != p.TTL {
			t.Fatalf("%x became %x", sent, inCore)
		}
		if format == ip6 {
			wantBytes(t, "inner packet", outer.Payload, sent)
			if outer.Protocol != sample.IPv6 {
				t.Fatalf("%x became %x", sent, inCore)
			}
		} else if format == IPIP || len(p.Options) > 0 {
			wantBytes(t, "inner packet", outer.Payload, sent)
			if outer.Protocol != b.Protocol || outer.Fragment != p.Fragment&sample.DontFragment {
				t.Fatalf("%x became %x", sent, inCore)
			}
		}
		got, counters := b.Restore(inCore)
		if counters != Restored.set() {
			t.Fatalf("restoring %x: %v", sent, counters)
		}
		wantBytes(t, "restored", got, sent)
	}
}

func TestTranslateRefusesWhatCannotGrow(t *testing.T) {
	got := translated(Option, sample.Datagram(sample.Server, maxPacket-7).Bytes(), originLocator)
	if got != nil {
		t.Errorf("made a packet of %d bytes", len(got))
	}
	got = translated(Option, sample.Datagram(sample.Server, maxPacket-8).Bytes(), originLocator)
	if len(got) != maxPacket {
		t.Errorf("the largest packet became %d bytes", len(got))
	}
}

func TestOptionBehindOtherOptions(t *testing.T) {
	for _, options := range [][]byte{
		{0x94, 4, 0, 0},
		{7, 7, 4, 0, 0, 0, 0, 0}, // padded with an end-of-options byte
		{0xde, 8, 9, 9, 9, 9, 1, 0},
	} {
		sent := sample.Datagram(sample.Server, 60)
		sent.Options = options
		inCore := sent
		inCore.Destination, inCore.Options = originLocator, slices.Concat(options, []byte{0xde, 8, 203, 0, 113, 1, 1, 0})
		wantBytes(t, "restored", process(newExitBox(), inCore.Bytes(), Core).Packet, sent.Bytes())
	}
}

func TestPaddingIsCutOff(t *testing.T) {
	everyFormat(t, func(t *testing.T, format Format) {
		b, _ := newBox(format)
		sent, padding := format.datagram(49).Bytes(), make([]byte, 17)
		inCore := process(b, slices.Concat(sent, padding), Edge).Packet
		wantBytes(t, "translated", inCore, translated(format, sent, originLocator))
		wantBytes(t, "restored", process(format.exitBox(), slices.Concat(inCore, padding), Core).Packet, sent)
	})
}

func TestECNFollowsRFC6040(t *testing.T) { eachFamily(t, testECN) }

func testECN(t *testing.T, format Format) {
	const drop, dscp = 0xff, 46 << 2
	// Figure 4, by the value of the inner field and then of the outer one.
	want := [4][4]byte{{0, 0, 0, drop}, {1, 1, 1, 3}, {2, 1, 2, 3}, {3, 3, 3, 3}}
	for in := range byte(4) {
		for out := range byte(4) {
			p := format.datagram(60)
			p.TOS = dscp | in
			// The core has also changed the outer DSCP.
			inCore := decode(t, translated(format, p.Bytes(), originLocator))
			inCore.TOS = out
			r := process(format.exitBox(), inCore.Bytes(), Core)
			if want[in][out] == drop {
				wantResult(t, r, Drop, "drop_ecn")
				continue
			}
			tos := decode(t, r.Packet).TOS
			if tos != dscp|want[in][out] {
				t.Errorf("inner %d, outer %d: TOS %#x", in, out, tos)
			}
		}
	}
}

func TestAddTTLDoesNotRepairAChecksum(t *testing.T) {
	broken := sample.Datagram(sample.Server, 40).Bytes()
	broken[atID]++
	got := slices.Clone(broken)
	AddTTL(got, 1)
	wantBytes(t, "broken packet", got, broken)
}

package translate

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/sample"
)

// checkSplit restores the pieces of a Split result one by one, and checks that
// they fit and add up to the packet.
func checkSplit(t *testing.T, b *Box, r *Result, mtu int) (pieces []sample.Packet) {
	t.Helper()
	whole := decode(t, slices.Clone(r.Packet))
	var data []byte
	b.Fragments(r, make([]byte, b.Headroom()+len(r.Packet)), func(packet []byte) {
		if len(packet) > mtu {
			t.Fatalf("a piece of %d bytes for an MTU of %d", len(packet), mtu)
		}
		restored, _ := b.Restore(slices.Clone(packet))
		p := decode(t, restored)
		want := whole.Fragment + uint16(len(data)/8)
		data = append(data, p.Payload...)
		if len(data) < len(whole.Payload) {
			want |= sample.MoreFragments
		}
		if p.Fragment != want || p.ID != whole.ID || p.Destination != whole.Destination {
			t.Fatalf("piece %d is %x", len(pieces), restored)
		}
		pieces = append(pieces, p)
	})
	wantBytes(t, "reassembled", data, whole.Payload)
	return pieces
}

func TestBigPacketsAreCutBeforeTranslating(t *testing.T) {
	ipv4Formats(t, func(t *testing.T, format Format) {
		random := rand.New(rand.NewPCG(2, 2))
		for range 200 {
			b, w := newBox(format)
			w.mtu = 576 + random.IntN(925)
			p := sample.Datagram(sample.Server, 1493+random.IntN(8000))
			p.Fragment = sample.Pick[uint16](random, 0, 100, sample.MoreFragments, sample.MoreFragments|100)
			r := process(b, p.Bytes(), Edge)
			wantResult(t, r, Split, "translated+fragmented")
			checkSplit(t, b, &r, w.mtu)
		}
	})
}

func TestLaterPiecesKeepOnlyCopiedOptions(t *testing.T) {
	b, w := newBox(Option)
	p := sample.Datagram(sample.Server, 1480)
	p.Fragment, p.Options = 0, []byte{7, 7, 4, 0, 0, 0, 0, 0x94, 4, 0, 0, 0}
	r := process(b, p.Bytes(), Edge)
	pieces := checkSplit(t, b, &r, w.mtu)
	wantBytes(t, "first piece's options", pieces[0].Options, p.Options)
	wantBytes(t, "second piece's options", pieces[1].Options, []byte{1, 1, 1, 1, 1, 1, 1, 0x94, 4, 0, 0, 0})
}

func TestPrototypeFragmentsAreRestored(t *testing.T) {
	for _, field := range []uint16{sample.MoreFragments, sample.MoreFragments | 100, 200} {
		inner := sample.Datagram(sample.Server, 100)
		inner.Fragment = field
		outer := inner
		outer.Destination, outer.Protocol, outer.Payload = originLocator, 254, inner.Bytes()
		wantBytes(t, "restored", process(newExitBox(), outer.Bytes(), Core).Packet, inner.Bytes())
	}
}

func TestFragmentsMadeByTheCore(t *testing.T) {
	ipv4Formats(t, func(t *testing.T, format Format) {
		sent := sample.Datagram(sample.Server, 1000)
		sent.Fragment = 0
		halves := func(p sample.Packet) [2][]byte {
			first, second := p, p
			first.Fragment, first.Payload = sample.MoreFragments, p.Payload[:512]
			second.Fragment, second.Payload = 512/8, p.Payload[512:]
			return [2][]byte{first.Bytes(), second.Bytes()}
		}
		for i, piece := range halves(decode(t, translated(format, sent.Bytes(), originLocator))) {
			r := process(format.exitBox(), piece, Core)
			if format != Option {
				wantResult(t, r, Drop, "drop_core_fragment")
			} else {
				wantBytes(t, "restored", r.Packet, halves(sent)[i])
			}
		}
	})
}

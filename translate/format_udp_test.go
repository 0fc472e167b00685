package translate

import (
	"encoding/binary"
	"slices"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/sample"
)

func sourcePort(inCore []byte) uint16 { return binary.BigEndian.Uint16(inCore[minHeader:]) }

func TestUDPOnTheWire(t *testing.T) {
	sent := sample.PrototypeUDP[20:]
	got := translated(UDP, sent, originLocator)
	outer := edited(sample.PrototypeUDP[:20], func(h []byte) { h[atLength+1], h[atTTL], h[atProtocol] = 75, sent[atTTL], 17 })
	wantBytes(t, "translated", got, slices.Concat(outer, got[20:22], []byte{0x17, 0xc0, 0, 55, 0, 0}, sent))
	if sourcePort(got) < 49152 {
		t.Errorf("the source port is %d", sourcePort(got))
	}
}

func TestUDPSourcePortFollowsTheFlow(t *testing.T) {
	ports := map[uint16]bool{}
	for flow := range uint16(1000) {
		port := func(size int) uint16 {
			packet := sample.Datagram(sample.Server, size).Bytes()
			binary.BigEndian.PutUint16(packet[minHeader:], 40000+flow)
			return sourcePort(translated(UDP, packet, originLocator))
		}
		ports[port(60)] = true
		if port(60) != port(900) {
			t.Fatalf("flow %d has two ports", flow)
		}
	}
	if len(ports) < 950 {
		t.Errorf("1,000 flows have %d ports", len(ports))
	}
}

func TestUDPFragmentsShareAPort(t *testing.T) {
	b, _ := newBox(UDP)
	p := sample.Datagram(sample.Server, 4000)
	r := process(b, edited(p.Bytes(), func(h []byte) { h[atFragment] = 0 }), Edge)
	var ports []uint16
	b.Fragments(&r, make([]byte, 5000), func(piece []byte) { ports = append(ports, sourcePort(piece)) })
	if len(ports) != 3 || len(slices.Compact(ports)) != 1 {
		t.Errorf("ports: %v", ports)
	}
}

func TestUDPThatIsNotRestored(t *testing.T) {
	inCore := translated(UDP, sample.Datagram(sample.Server, 100).Bytes(), originLocator)
	for name, c := range map[string]struct {
		change func(h []byte)
		want   string
	}{
		"another port":    {func(h []byte) { h[minHeader+udpAtDestination]++ }, ""},
		"a wrong length":  {func(h []byte) { h[minHeader+udpAtLength+1]-- }, "drop_malformed"},
		"IPv6 inside":     {func(h []byte) { h[minHeader+udpHeader] = 0x60 }, "drop_malformed"},
		"another source":  {func(h []byte) { h[atSource]++ }, "drop_source_mismatch"},
		"its first piece": {func(h []byte) { header(h).setWord(atFragment, moreFragments) }, "drop_core_fragment"},
		"a later piece":   {func(h []byte) { header(h).setWord(atFragment, 100) }, "drop_core_fragment"},
	} {
		_, got := UDP.exitBox().Restore(edited(inCore, c.change))
		if got.String() != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestUDPOnAnotherPort(t *testing.T) {
	b, _ := newBox(UDP)
	b.Port = 7000
	sent := sample.Datagram(sample.Server, 100).Bytes()
	inCore := process(b, sent, Edge).Packet
	_, counters := newExitBox().Restore(slices.Clone(inCore))
	if counters != 0 {
		t.Errorf("a box with the default port counted %q", counters)
	}
	got, _ := b.Restore(inCore)
	wantBytes(t, "restored", got, sent)
}

func TestErrorsAboutUDP(t *testing.T) {
	b, sent := newExitBox(), sample.Datagram(sample.Server, 100).Bytes()
	inCore := translated(UDP, sent, originLocator)

	// A machine that owns the locator and is no box.
	got, _ := b.Restore(sample.Error(3, 3, 0, inCore).Bytes())
	wantBytes(t, "port unreachable", got, sample.Error(3, 1, 0, sent).Bytes())

	_, counted := b.Restore(sample.Error(11, 0, 0, inCore[:28]).Bytes())
	if !counted.Has(DropShortQuote) {
		t.Errorf("a quote of 8 bytes was counted as %q", counted)
	}
	// A host's own datagram to our port, at a real address inside the range.
	own := edited(inCore[:28], func(h []byte) { h[minHeader+udpAtChecksum] = 1 })
	_, counters := b.Restore(sample.Error(3, 3, 0, own).Bytes())
	if counters != 0 {
		t.Errorf("an error about a host's own datagram was counted as %q", counters)
	}
}

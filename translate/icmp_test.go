package translate

import (
	"encoding/binary"
	"slices"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/sample"
)

func TestTooBigNamesTheMTUThatFits(t *testing.T) {
	bothFormats(t, func(t *testing.T, format Format) {
		b, _ := newBox(format)
		b.CoreMTU = 1400
		fits := 1400 - format.Overhead()
		wantResult(t, process(b, sample.Datagram(sample.Server, fits).Bytes(), Edge), ToLocator, "translated")

		sent := sample.Datagram(sample.Server, fits+1).Bytes()
		r := process(b, sent, Edge)
		wantResult(t, r, Reject, "drop_too_big")
		answer := decode(t, r.ICMP(make([]byte, MaxICMP), boxAddress))
		if answer.Source != boxAddress || answer.Destination != sample.Host || answer.TOS != 0xc0 {
			t.Errorf("the answer is %+v", answer)
		}
		wantBytes(t, "message", answer.Payload, sample.Error(3, 4, uint32(fits), sent[:MaxICMP-28]).Payload)
	})
}

func TestOtherRejects(t *testing.T) {
	sent := sample.Datagram(sample.Server, 61).Bytes()
	out := make([]byte, MaxICMP)

	r := process(newExitBox(), withTTL(translated(IPIP, sent, originLocator), 1), Core)
	wantResult(t, r, Reject, "restored+drop_ttl_expired")
	wantBytes(t, "time exceeded", decode(t, r.ICMP(out, boxAddress)).Payload, sample.Error(11, 0, 0, withTTL(sent, 1)).Payload)

	b, w := newBox(IPIP)
	w.locators = Nowhere
	r = process(b, sent, Edge)
	wantResult(t, r, Reject, "drop_no_locator_route")
	wantBytes(t, "unreachable", decode(t, r.ICMP(out, boxAddress)).Payload, sample.Error(3, 0, 0, sent).Payload)
}

func TestNoErrorsAboutErrorsOrLaterFragments(t *testing.T) {
	later := sample.Datagram(sample.Server, 60)
	later.Fragment = 10
	fromGroup := sample.Datagram(sample.Server, 60)
	fromGroup.Source = addr("224.0.0.1")
	for name, c := range map[string]struct {
		packet   sample.Packet
		answered bool
	}{
		"later fragment":   {later, false},
		"multicast source": {fromGroup, false},
		"unreachable":      {sample.Error(3, 1, 0, make([]byte, 28)), false},
		"echo request":     {sample.Error(8, 0, 0, nil), true},
	} {
		r := process(newExitBox(), withTTL(c.packet.Bytes(), 1), Edge)
		if got := r.ICMP(make([]byte, MaxICMP), boxAddress) != nil; got != c.answered {
			t.Errorf("%s: answered is %v", name, got)
		}
	}
}

func TestErrorsFromTheCoreQuoteWhatTheHostSent(t *testing.T) {
	// One MPLS label, as RFC 4950 has it.
	extension := []byte{0x20, 0, 0, 0, 0, 8, 1, 1, 0, 0x12, 0x31, 1}
	binary.BigEndian.PutUint16(extension[2:], ^sample.Sum(extension))
	extended := func(quote []byte, size int) []byte {
		return slices.Concat(quote, make([]byte, size-len(quote)), extension)
	}
	words := func(size int) uint32 { return uint32(size/4) << 16 }

	bothFormats(t, func(t *testing.T, format Format) {
		n := format.Overhead()
		sent := sample.Datagram(sample.Server, 1400).Bytes()
		// The quotes have the TTL that the packet had at the router.
		inCore, plain := withTTL(translated(format, sent, originLocator), 1), withTTL(sent, 1)
		for name, c := range map[string]struct{ fromRouter, want sample.Packet }{
			"time exceeded":       {sample.Error(11, 0, 0, inCore[:548]), sample.Error(11, 0, 0, plain[:548-n])},
			"narrow link":         {sample.Error(3, 4, 1300, inCore[:99]), sample.Error(3, 4, uint32(1300-n), plain[:99-n])},
			"tiny MTU":            {sample.Error(3, 4, 68, inCore[:99]), sample.Error(3, 4, 68, plain[:99-n])},
			"no MTU":              {sample.Error(3, 4, 0, inCore[:99]), sample.Error(3, 4, 0, plain[:99-n])},
			"protocol refused":    {sample.Error(3, 2, 0, inCore[:99]), sample.Error(3, 1, 0, plain[:99-n])},
			"parameter problem":   {sample.Error(12, 0, uint32(20+n)<<24, inCore[:99]), sample.Error(12, 0, 20<<24, plain[:99-n])},
			"extension":           {sample.Error(11, 0, words(128), extended(inCore[:128], 128)), sample.Error(11, 0, words(128), extended(plain[:128-n], 128))},
			"extension, no words": {sample.Error(11, 0, 0, extended(inCore[:128], 128)), sample.Error(11, 0, 0, extended(plain[:128-n], 128))},
			"extension, far":      {sample.Error(11, 0, words(200), extended(inCore[:200], 200)), sample.Error(11, 0, words(200-n), extended(plain[:200-n], 200-n))},
		} {
			t.Run(name, func(t *testing.T) {
				for _, from := range []Side{Core, Other} {
					r := process(newExitBox(), c.fromRouter.Bytes(), from)
					wantResult(t, r, ByRoute, "plain+icmp_rewritten")
					wantBytes(t, "rewritten", r.Packet, c.want.Bytes())
				}
				wantBytes(t, "from an edge port", process(newExitBox(), c.fromRouter.Bytes(), Edge).Packet, c.fromRouter.Bytes())
			})
		}
	})
}

func TestEightQuotedBytes(t *testing.T) {
	sent := sample.Datagram(sample.Server, 100).Bytes()
	r := process(newExitBox(), sample.Error(11, 0, 0, translated(Option, sent, originLocator)[:36]).Bytes(), Core)
	wantBytes(t, "option", r.Packet, sample.Error(11, 0, 0, sent[:28]).Bytes())
	r = process(newExitBox(), sample.Error(11, 0, 0, translated(IPIP, sent, originLocator)[:28]).Bytes(), Core)
	wantResult(t, r, Drop, "drop_short_quote")
}

func TestOtherICMPIsLeftAlone(t *testing.T) {
	inCore := translated(IPIP, sample.Datagram(sample.Server, 60).Bytes(), originLocator)
	tunnel := sample.Datagram(addr("11.2.0.1"), 60)
	tunnel.Protocol, tunnel.Payload = 4, sample.Error(8, 0, 0, nil).Bytes()
	damaged := sample.Error(11, 0, 0, inCore)
	damaged.Payload[50]++
	for name, p := range map[string]sample.Packet{
		"echo":                 sample.Error(8, 0, 0, inCore),
		"about a plain packet": sample.Error(11, 0, 0, sample.Datagram(addr("11.2.0.1"), 60).Bytes()),
		"about a host tunnel":  sample.Error(11, 0, 0, tunnel.Bytes()),
		"wrong checksum":       damaged,
	} {
		wantBytes(t, name, process(newExitBox(), p.Bytes(), Core).Packet, p.Bytes())
	}
}

package translate

import (
	"encoding/binary"
	"slices"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/sample"
)

// answer returns the error for a Reject, which must be valid and for the host.
func (f Format) answer(t *testing.T, r Result) sample.Packet {
	t.Helper()
	p := decode(t, r.ICMP(make([]byte, MaxICMP6), f.in(boxAddress)))
	if p.Source != f.in(boxAddress) || p.Destination != f.in(sample.Host) || f != ip6 && p.TOS != 0xc0 || !p.Intact() {
		t.Errorf("the answer is %+v", p)
	}
	return p
}

// wantMessage compares ICMP messages but for their checksums.
func wantMessage(t *testing.T, got, want sample.Packet) {
	t.Helper()
	wantBytes(t, "message", slices.Delete(got.Payload, 2, 4), slices.Delete(want.Payload, 2, 4))
}

func TestTooBigNamesTheMTUThatFits(t *testing.T) {
	everyFormat(t, func(t *testing.T, format Format) {
		b, _ := newBox(format)
		b.CoreMTU = 1400
		fits := 1400 - format.Overhead()
		wantResult(t, process(b, format.datagram(fits).Bytes(), Edge), ToLocator, "translated")

		sent := format.datagram(fits + 1).Bytes()
		r := process(b, sent, Edge)
		wantResult(t, r, Reject, "drop_too_big")
		wantMessage(t, format.answer(t, r), format.tooBig(fits, sent[:header(sent).either(576-28, 1280-48)]))
	})
}

func TestOtherRejects(t *testing.T) {
	eachFamily(t, func(t *testing.T, format Format) {
		sent := format.datagram(61).Bytes()
		r := process(format.exitBox(), withTTL(translated(format, sent, originLocator), 1), Core)
		wantResult(t, r, Reject, "restored+drop_ttl_expired")
		wantMessage(t, format.answer(t, r), format.timeExceeded(0, withTTL(sent, 1)))

		b, w := newBox(format)
		w.locators = Nowhere
		r = process(b, sent, Edge)
		wantResult(t, r, Reject, "drop_no_locator_route")
		wantMessage(t, format.answer(t, r), sample.Error(uint8(header(sent).either(3, 1)), 0, 0, sent))
	})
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
		got := r.ICMP(make([]byte, MaxICMP), boxAddress) != nil
		if got != c.answered {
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

	everyFormat(t, func(t *testing.T, format Format) {
		n := format.Overhead()
		sent := format.datagram(1400).Bytes()
		// The quotes have the TTL that the packet had at the router.
		inCore, plain := withTTL(translated(format, sent, originLocator), 1), withTTL(sent, 1)
		long, short := inCore[:99], plain[:99-n]
		words := func(size int) uint32 { return uint32(header(sent).either(size/4<<16, size/8<<24)) }
		type rewriting struct{ fromRouter, want sample.Packet }
		cases := map[string]rewriting{
			"no MTU":            {sample.Error(3, 4, 0, long), sample.Error(3, 4, 0, short)},
			"tiny MTU":          {sample.Error(3, 4, 68, long), sample.Error(3, 4, 68, short)},
			"protocol refused":  {sample.Error(3, 2, 0, long), sample.Error(3, 1, 0, short)},
			"parameter problem": {sample.Error(12, 0, uint32(20+n)<<24, long), sample.Error(12, 0, 20<<24, short)},
		}
		host := format.in(sample.Host)
		if format == ip6 {
			cases = map[string]rewriting{
				"no MTU":            {format.tooBig(0, long), format.tooBig(1280, short)},
				"tiny MTU":          {format.tooBig(1300, long), format.tooBig(1280, short)},
				"jumbo MTU":         {format.tooBig(70000, long), format.tooBig(69960, short)},
				"protocol refused":  {sample.ErrorTo(host, 4, 1, 6, long), sample.ErrorTo(host, 1, 3, 0, short)},
				"parameter problem": {sample.ErrorTo(host, 4, 0, 82, long), sample.ErrorTo(host, 4, 0, 42, short)},
				"unreachable":       {sample.ErrorTo(host, 1, 0, 0, long), sample.ErrorTo(host, 1, 0, 0, short)},
				"behind options":    {format.timeExceeded(0, long).Behind(sample.DestinationOptions), format.timeExceeded(0, short).Behind(sample.DestinationOptions)},
			}
		}
		exceeded := format.timeExceeded
		cases["time exceeded"] = rewriting{exceeded(0, inCore[:548]), exceeded(0, plain[:548-n])}
		cases["narrow link"] = rewriting{format.tooBig(1350, long), format.tooBig(1350-n, short)}
		cases["extension"] = rewriting{exceeded(words(128), extended(inCore[:128], 128)), exceeded(words(128), extended(plain[:128-n], 128))}
		cases["extension, no words"] = rewriting{exceeded(0, extended(inCore[:128], 128)), exceeded(0, extended(plain[:128-n], 128))}
		cases["extension, far"] = rewriting{exceeded(words(200), extended(inCore[:200], 200)), exceeded(words(200-n), extended(plain[:200-n], 200-n))}
		for name, c := range cases {
			t.Run(name, func(t *testing.T) {
				for _, from := range []Side{Core, Other} {
					r := process(format.exitBox(), c.fromRouter.Bytes(), from)
					wantResult(t, r, ByRoute, "plain+icmp_rewritten")
					wantBytes(t, "rewritten", r.Packet, c.want.Bytes())
				}
				wantBytes(t, "from an edge port", process(format.exitBox(), c.fromRouter.Bytes(), Edge).Packet, c.fromRouter.Bytes())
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

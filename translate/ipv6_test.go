package translate

import (
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/sample"
)

func TestTheOuterIPv6Header(t *testing.T) {
	p := ip6.datagram(60)
	p.TOS, p.TTL = 0xb9, 57
	got := translated(ip6, p.Bytes(), originLocator)
	// The flow label is what this release computes. Any other would move flows.
	want, _ := hex.DecodeString(strings.ReplaceAll("6b949399 003c 29 39 20010db8c63364010000000000000001 fd0b000000000000000000000000feb0", " ", ""))
	wantBytes(t, "translated", got, slices.Concat(want, p.Bytes()))
}

func outerLabel(p sample.Packet) uint32 {
	return binary.BigEndian.Uint32(translated(ip6, p.Bytes(), originLocator)) & 0xfffff
}

func TestTheFlowLabelFollowsTheInnerFlow(t *testing.T) {
	const flows = 1000
	for name, vary := range map[string]func(p *sample.Packet, n uint16){
		"port":       func(p *sample.Packet, n uint16) { binary.BigEndian.PutUint16(p.Payload, 40000+n) },
		"flow label": func(p *sample.Packet, n uint16) { p.ID = n },
		"source": func(p *sample.Packet, n uint16) {
			p.Source = netip.AddrFrom16([16]byte{0x20, 14: byte(n >> 8), byte(n)})
		},
		"destination": func(p *sample.Packet, n uint16) {
			p.Destination = netip.AddrFrom16([16]byte{0x20, byte(n >> 8), byte(n)})
		},
	} {
		labels, odd := map[uint32]bool{}, 0
		for n := range uint16(flows) {
			small, large := ip6.datagram(60), ip6.datagram(600)
			large.TOS, large.TTL = 3, 9
			vary(&small, n)
			vary(&large, n)
			label := outerLabel(small)
			if label == 0 || label != outerLabel(large) {
				t.Fatalf("%s %d: labels %#x and %#x", name, n, label, outerLabel(large))
			}
			labels[label], odd = true, odd+int(label&1)
		}
		if len(labels) < flows*99/100 || odd < flows*45/100 || odd > flows*55/100 {
			t.Errorf("by %s, %d flows have %d labels, %d of them odd", name, flows, len(labels), odd)
		}
	}
	first, later := ip6.datagram(600), ip6.datagram(100)
	first.Fragment, later.Fragment, later.Payload[0] = sample.MoreFragments, 70, 0
	if outerLabel(first) != outerLabel(later) {
		t.Error("the fragments of a datagram have two labels")
	}
}

func TestNoIPv6HostIsToldLessThan1280(t *testing.T) {
	b, w := newBox(ip6)
	w.mtu = 1300
	wantResult(t, process(b, ip6.datagram(1260).Bytes(), Edge), ToLocator, "translated")
	wantResult(t, process(b, ip6.datagram(1261).Bytes(), Edge), Drop, "drop_core_too_narrow")
	wantResult(t, process(b, ip6.datagram(1280).Bytes(), Edge), Drop, "drop_core_too_narrow")
	sent := ip6.datagram(1281).Bytes()
	wantMessage(t, ip6.answer(t, process(b, sent, Edge)), ip6.tooBig(1280, sent[:1232]))
}

func TestWhichIPv6PacketsAreAnswered(t *testing.T) {
	icmp := func(kind uint8) sample.Packet {
		return sample.ErrorTo(ip6.in(sample.Server), kind, 0, 0, make([]byte, 48))
	}
	later := icmp(1)
	later.Fragment = 10
	for name, c := range map[string]struct {
		packet   sample.Packet
		answered bool
	}{
		"unreachable":            {icmp(1), false},
		"an unknown error":       {icmp(100), false},
		"an error behind others": {icmp(3).Behind(sample.DestinationOptions).Behind(sample.HopByHop), false},
		"redirect":               {icmp(137), false},
		"echo request":           {icmp(128), true},
		"later fragment":         {later, true},
	} {
		r := process(ip6.exitBox(), withTTL(c.packet.Bytes(), 1), Edge)
		got := r.ICMP(make([]byte, MaxICMP6), ip6.in(boxAddress)) != nil
		if got != c.answered {
			t.Errorf("%s: answered is %v", name, got)
		}
	}
}

func TestScopedAddressesAreNotForwarded(t *testing.T) {
	b, _ := newBox(ip6)
	for _, c := range []struct{ from, to, plain string }{
		{"fe80::1", "2001:db8::1", "pass_local"},
		{"2001:db8::1", "fe80::1", "pass_local"},
		{"::", "ff02::1:ff00:1", "pass_multicast"},
		{"::", "2001:db8::1", "drop_martian"},
		{"ff02::1", "2001:db8::1", "drop_martian"},
		{"2001:db8::1", "::ffff:224.0.0.1", "drop_martian"},
		{"::ffff:169.254.0.1", "2001:db8::1", "drop_martian"},
	} {
		p := ip6.datagram(60)
		p.Source, p.Destination = addr(c.from), addr(c.to)
		got := process(b, p.Bytes(), Edge).Counters.String()
		if got != c.plain {
			t.Errorf("%v: %s", c, got)
		}
		wantResult(t, process(b, translated(ip6, p.Bytes(), other.Locator), Core), Drop, "restored+drop_martian")
	}
}

func TestTheMSSIsFoundBehindExtensionHeaders(t *testing.T) {
	b := ip6.exitBox()
	b.MSS = 1400
	syn := func(high, low byte) []byte {
		p := sample.SYN(ip6.in(sample.Server), 2, 4, high, low)
		return p.Behind(sample.DestinationOptions).Behind(sample.FragmentHeader, 0, 0, 0, 0, 0, 0, 1).Behind(sample.HopByHop).Bytes()
	}
	wantBytes(t, "clamped", process(b, syn(5, 0xa0), Edge).Packet, syn(5, 0x78))
}

func TestBrokenIPv6IsDropped(t *testing.T) {
	plain := ip6.datagram(60).Bytes()
	good := translated(ip6, plain, originLocator)
	for name, c := range map[string]struct {
		packet []byte
		reason string
	}{
		"other source":  {edited(good, func(b []byte) { b[40+23]++ }), "drop_source_mismatch"},
		"inner IPv4":    {edited(good, func(b []byte) { copy(b[40:], IPIP.datagram(60).Bytes()) }), "drop_malformed"},
		"inner longer":  {edited(good, func(b []byte) { b[45]++ }), "drop_malformed"},
		"inner shorter": {edited(good, func(b []byte) { b[45]-- }), "drop_malformed"},
		"cut short":     {good[:90], "drop_malformed"},
		"jumbogram":     {edited(plain, func(b []byte) { b[5], b[6] = 0, 0 }), "drop_malformed"},
		"IPv4":          {IPIP.datagram(60).Bytes(), "drop_malformed"},
		"short quote":   {ip6.timeExceeded(0, good[:60]).Bytes(), "drop_short_quote"},
	} {
		t.Run(name, func(t *testing.T) { wantResult(t, process(ip6.exitBox(), c.packet, Core), Drop, c.reason) })
	}
	wantResult(t, process(newExitBox(), plain, Core), Drop, "drop_malformed")
}

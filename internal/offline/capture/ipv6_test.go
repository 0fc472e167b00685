package capture

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
)

var server6 = sample.Twin(sample.Server)

func dualStack(t *testing.T) (there, back Work) {
	c := configuration("ipip")
	c.Range6, c.Box.Static[netip.MustParsePrefix("2001:db8:cb00::/40")] = fib.DefaultRange6(), 65200
	there, err := Translating(c, nil)
	if err != nil {
		t.Fatal(err)
	}
	return there, Restoring(c)
}

func TestBothFamiliesInOneCapture(t *testing.T) {
	translate, restore := dualStack(t)
	r := rand.New(rand.NewPCG(7, 7))
	var packets [][]byte
	for i := range 200 {
		packet := sample.Random(r, []netip.Addr{sample.Server, server6}[i%2]).Bytes()
		if r.IntN(5) == 0 {
			packet = sample.Damage(r, packet)
		}
		packets = append(packets, packet)
	}
	file := rawFile(packets...)
	inCore, there := rewrite(t, file, translate)
	plain, back := rewrite(t, inCore, restore)
	if there.Translated < 150 || back.Restored != there.Translated || !bytes.Equal(plain, file) {
		t.Errorf("%+v, then %+v", there, back)
	}
	_, off := rewrite(t, file, translating()["ipip"])
	if off.Translated > 100 || off.Reasons[notIPv4] < 100 {
		t.Errorf("with IPv6 off: %+v", off)
	}
}

func TestIPv6AsItIsReallyCaptured(t *testing.T) {
	translate, restore := dualStack(t)
	whole := sample.Datagram(server6, 3000).Bytes()
	want, _ := rewrite(t, rawFile(whole), translate)
	filled, summary := rewrite(t, rawFile(zeroed(whole, atPayloadLength)), translate)
	if !bytes.Equal(filled, want) || summary.Offloaded != 1 {
		t.Errorf("a length of 0: %+v", summary)
	}
	huge := rawFile(slices.Concat(zeroed(whole, atPayloadLength), bytes.Repeat([]byte{7}, 100_000)))
	inCore, there := rewrite(t, huge, translate)
	plain, back := rewrite(t, inCore, restore)
	if there.Translated != 1 || !bytes.Equal(plain, huge) {
		t.Errorf("over 64 KiB: %+v, then %+v", there, back)
	}

	file := rawFile(sample.ErrorTo(sample.Twin(sample.Host), 3, 0, 0, want[firstFrame:][:121]).Bytes())
	want, _ = rewrite(t, file, restore)
	const headers = 40 + 8 + 40 + 40
	for length := 41; length <= len(file)-firstFrame; length++ {
		got, summary := rewrite(t, snapped(file, length), restore)
		if length < headers && summary.Reasons[shortSnapshot] != 1 ||
			length >= headers && (summary.ICMPRewritten != 1 || !bytes.Equal(got[firstFrame:], want[firstFrame:][:length-40])) {
			t.Errorf("an error cut at %d bytes: %+v, %x", length, summary, got[firstFrame:])
		}
	}
}

func TestWiresharkDissectorInIPv6(t *testing.T) {
	inner := sample.Datagram(server6, 60)
	wrapped := func(source netip.Addr, locator string) []byte {
		return sample.Packet{Source: source, Destination: netip.MustParseAddr(locator), TTL: 9, Protocol: sample.IPv6, Payload: inner.Bytes()}.Bytes()
	}
	file := rawFile(wrapped(inner.Source, "fd0b::fa56:ea00"), wrapped(server6, "fd0b::8000:0:0:1"), inner.Bytes(), wrapped(inner.Source, "2001:db8:0:b::7"))
	dissect := func(options ...string) string {
		args := []string{"-n", "-X", "lua_script:" + filepath.Join(need.Checkout(), "deploy/wireshark/asnfwd.lua"), "-r", "in", "-Y", "asnfwd", "-T", "fields", "-E", "separator=,"}
		for _, field := range strings.Fields("frame.number asnfwd.format asnfwd.locator6 asnfwd.kind asnfwd.origin asnfwd.destination6 udp.dstport asnfwd.source_mismatch") {
			args = append(args, "-e", field)
		}
		return string(wireshark(t, file, "tshark", append(args, options...)...))
	}
	want := "1,ipv6,fd0b::fa56:ea00,origin,4200000000,2001:db8:cb00:7101::1,3000,\n2,ipv6,fd0b::8000:0:0:1,exit,,2001:db8:cb00:7101::1,3000,1\n"
	dissected := dissect()
	if dissected != want {
		t.Errorf("got\n%swant\n%s", dissected, want)
	}
	got := dissect("-o", "asnfwd.range6:2001:db8:0:b::/64")
	if got != "4,ipv6,2001:db8:0:b::7,origin,7,2001:db8:cb00:7101::1,3000,\n" {
		t.Errorf("with another range, got\n%s", got)
	}
}

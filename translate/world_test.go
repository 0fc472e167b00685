package translate

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/sample"
)

var (
	addr = netip.MustParseAddr

	originLocator = addr("11.0.254.176")
	boxAddress    = addr("10.0.0.1")

	remote = Exit{Address: addr("192.0.2.1"), Locator: addr("11.128.2.1")}
	other  = Exit{Address: addr("192.0.2.2"), Locator: addr("11.128.2.2")}
	ours   = Exit{Address: addr("192.0.2.3"), Locator: addr("11.128.2.3"), Place: Place{Port: 7}}
)

// world is a box's surroundings, in which every destination has one target.
type world struct {
	target Target
	// plain is the side of the route to anything but the locators above.
	plain, locators Side
	mtu             int
}

func (w *world) Lookup(netip.Addr) Target { return w.target }
func (w *world) Local(a netip.Addr) bool  { return a == boxAddress }

func (w *world) Route(a netip.Addr) (Side, int) {
	if a == originLocator || a == remote.Locator || a == other.Locator || a == ours.Locator {
		return w.locators, w.mtu
	}
	return w.plain, w.mtu
}

// newBox returns a box that translates everything to originLocator.
func newBox(format Format) (*Box, *world) {
	w := &world{target: Target{ID: 5, OriginLocator: originLocator, Exit: remote}, plain: Edge, locators: Core, mtu: 1500}
	return &Box{Range: netip.MustParsePrefix("11.0.0.0/8"), Format: format, Protocol: 254, Table: w, Kernel: w}, w
}

// newExitBox returns a box that sends everything on plain.
func newExitBox() *Box {
	b, w := newBox(IPIP)
	w.target = Target{Native: true}
	return b
}

func buffer(packet []byte) []byte { return slices.Concat(make([]byte, Headroom), packet) }

func process(b *Box, packet []byte, from Side) Result { return b.Process(buffer(packet), from) }

func translated(format Format, packet []byte, locator netip.Addr) []byte {
	b, _ := newBox(format)
	return b.Translate(buffer(packet), locator)
}

func withTTL(packet []byte, ttl byte) []byte {
	return edited(packet, func(b []byte) { b[atTTL] = ttl })
}

// edited returns a changed copy of a packet, with a right header checksum.
func edited(packet []byte, change func([]byte)) []byte {
	b := slices.Clone(packet)
	change(b)
	sample.Seal(b)
	return b
}

func bothFormats(t *testing.T, test func(*testing.T, Format)) {
	t.Run("ipip", func(t *testing.T) { test(t, IPIP) })
	t.Run("option", func(t *testing.T) { test(t, Option) })
}

func wantBytes(t *testing.T, what string, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		t.Fatalf("%s:\n got %x\nwant %x", what, got, want)
	}
}

func wantResult(t *testing.T, r Result, verdict Verdict, counters string) {
	t.Helper()
	if r.Verdict != verdict || r.Counters.String() != counters {
		t.Fatalf("got verdict %d with %q, want %d with %q", r.Verdict, r.Counters, verdict, counters)
	}
}

func decode(t *testing.T, packet []byte) sample.Packet {
	t.Helper()
	p, ok := sample.Decode(packet)
	if !ok {
		t.Fatalf("not a valid packet: %x", packet)
	}
	return p
}

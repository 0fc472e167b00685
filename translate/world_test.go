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

// Lookup answers in the destination's family.
func (w *world) Lookup(to netip.Addr) Target {
	t := w.target
	for _, a := range []*netip.Addr{&t.OriginLocator, &t.Exit.Address, &t.Exit.Locator, &t.Backup.Address, &t.Backup.Locator} {
		*a = sample.Like(to, *a)
	}
	return t
}

func (w *world) Local(a netip.Addr) bool { return a == sample.Like(a, boxAddress) }

func (w *world) Route(a netip.Addr) (Side, int) {
	for _, locator := range [...]netip.Addr{originLocator, remote.Locator, other.Locator, ours.Locator} {
		if a == sample.Like(a, locator) {
			return w.locators, w.mtu
		}
	}
	return w.plain, w.mtu
}

// newBox returns a box that translates everything to originLocator.
func newBox(format Format) (*Box, *world) {
	w := &world{target: Target{ID: 5, OriginLocator: originLocator, Exit: remote}, plain: Edge, locators: Core, mtu: 1500}
	if format == ip6 {
		return &Box{Range: netip.MustParsePrefix("fd0b::/64"), Table: w, Kernel: w}, w
	}
	return &Box{Range: netip.MustParsePrefix("11.0.0.0/8"), Format: format, Protocol: 254, Table: w, Kernel: w}, w
}

// newExitBox returns a box that sends everything on plain.
func newExitBox() *Box { return IPIP.exitBox() }

func (f Format) exitBox() *Box {
	b, w := newBox(f)
	w.target = Target{Native: true}
	return b
}

// in returns an address, or its twin where the format is IPv6's.
func (f Format) in(a netip.Addr) netip.Addr {
	if f == ip6 {
		return sample.Twin(a)
	}
	return a
}

func (f Format) datagram(size int) sample.Packet { return sample.Datagram(f.in(sample.Server), size) }

// timeExceeded returns a core router's error.
func (f Format) timeExceeded(rest uint32, body []byte) sample.Packet {
	if f == ip6 {
		return sample.ErrorTo(f.in(sample.Host), 3, 0, rest, body)
	}
	return sample.Error(11, 0, rest, body)
}

// tooBig returns a core router's error.
func (f Format) tooBig(mtu int, body []byte) sample.Packet {
	if f == ip6 {
		return sample.ErrorTo(f.in(sample.Host), 2, 0, uint32(mtu), body)
	}
	return sample.Error(3, 4, uint32(mtu), body)
}

func (b *Box) buffer(packet []byte) []byte { return slices.Concat(make([]byte, b.Headroom()), packet) }

func process(b *Box, packet []byte, from Side) Result { return b.Process(b.buffer(packet), from) }

func translated(format Format, packet []byte, locator netip.Addr) []byte {
	b, _ := newBox(format)
	return b.Translate(b.buffer(packet), format.in(locator))
}

func withTTL(packet []byte, ttl byte) []byte {
	return edited(packet, func(b []byte) { *header(b).ttl() = ttl })
}

// edited returns a changed copy of a packet, with a right header checksum.
func edited(packet []byte, change func([]byte)) []byte {
	b := slices.Clone(packet)
	change(b)
	sample.Seal(b)
	return b
}

// ipv4Formats is for what IPv4 alone has.
func ipv4Formats(t *testing.T, test func(*testing.T, Format)) {
	t.Run("ipip", func(t *testing.T) { test(t, IPIP) })
	t.Run("option", func(t *testing.T) { test(t, Option) })
	t.Run("udp", func(t *testing.T) { test(t, UDP) })
}

func everyFormat(t *testing.T, test func(*testing.T, Format)) {
	ipv4Formats(t, test)
	t.Run("ipv6", func(t *testing.T) { test(t, ip6) })
}

// eachFamily is for what does not depend on the format.
func eachFamily(t *testing.T, test func(*testing.T, Format)) {
	t.Run("ipv4", func(t *testing.T) { test(t, IPIP) })
	t.Run("ipv6", func(t *testing.T) { test(t, ip6) })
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

package translate

import (
	"cmp"
	"net/netip"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/sample"
)

func down(e Exit) Exit {
	e.Down = true
	return e
}

func TestLongestMatchDecides(t *testing.T) {
	here := Exit{Address: boxAddress, Locator: addr("11.128.0.1"), Place: Place{Here: true}}
	unannounced := Exit{Address: addr("192.0.2.9")}
	inRange := addr("11.2.0.1")
	for name, c := range map[string]struct {
		target Target
		// The packet goes to sample.Server from an edge port, unless these differ.
		to, arrivesWith netip.Addr
		from            Side
		// The kernel's routes lead to an edge port, and for locators to a core port.
		plain, locators Side

		verdict  Verdict
		counters string
		via      netip.Addr
	}{
		"no match":          {verdict: ByRoute, counters: "plain"},
		"native":            {target: Target{Native: true}, plain: Core, verdict: ByRoute, counters: "plain"},
		"no locator":        {target: Target{Exit: unannounced}, plain: Core, verdict: ByRoute, counters: "plain"},
		"static":            {target: Target{OriginLocator: originLocator}, verdict: ToLocator, counters: "translated", via: originLocator},
		"exit locator":      {target: Target{Exit: remote}, verdict: ToLocator, counters: "translated", via: remote.Locator},
		"our own exit":      {target: Target{OriginLocator: originLocator, Exit: ours}, verdict: ToExit, counters: "plain", via: ours.Address},
		"exit is here":      {target: Target{OriginLocator: originLocator, Exit: here}, verdict: ByRoute, counters: "plain"},
		"inside the range":  {target: Target{Exit: remote}, to: inRange, verdict: ToLocator, counters: "translated", via: remote.Locator},
		"plain from core":   {target: Target{OriginLocator: originLocator, Exit: remote}, from: Core, verdict: ToLocator, counters: "translated", via: originLocator},
		"native, core only": {target: Target{Native: true}, from: Core, plain: Core, verdict: ByRoute, counters: "plain"},

		"restored to our exit": {target: Target{Exit: ours}, arrivesWith: originLocator, verdict: ToExit, counters: "restored+plain", via: ours.Address},
		"restored at the wrong box": {
			target: Target{OriginLocator: originLocator, Exit: remote}, arrivesWith: originLocator,
			verdict: ToLocator, counters: "translated+restored", via: remote.Locator,
		},
		"sent to our backup": {
			target: Target{Exit: remote, Backup: ours}, arrivesWith: ours.Locator,
			verdict: ToExit, counters: "restored+plain", via: ours.Address,
		},
		"sent to our backup, which is down": {
			target: Target{Exit: remote, Backup: down(ours)}, arrivesWith: ours.Locator,
			verdict: ToLocator, counters: "translated+restored", via: remote.Locator,
		},
		"sent to a backup elsewhere": {
			target: Target{Exit: remote, Backup: other}, arrivesWith: other.Locator,
			verdict: ToLocator, counters: "translated+restored", via: remote.Locator,
		},
		"exit down": {
			target:  Target{OriginLocator: originLocator, Exit: down(ours), Backup: remote},
			verdict: ToLocator, counters: "translated", via: remote.Locator,
		},
		"exit down, backup out of reach": {
			target: Target{Exit: down(ours), Backup: unannounced}, verdict: ToExit, counters: "plain", via: ours.Address,
		},

		"same locator":        {target: Target{Exit: remote}, arrivesWith: remote.Locator, verdict: Drop, counters: "restored+drop_same_locator"},
		"same static locator": {target: Target{OriginLocator: originLocator}, arrivesWith: originLocator, verdict: Drop, counters: "restored+drop_same_locator"},
		"locator by an edge":  {target: Target{Exit: remote}, locators: Edge, verdict: Drop, counters: "drop_locator_not_by_core"},
		"locator by no port":  {target: Target{Exit: remote}, locators: Other, verdict: Drop, counters: "drop_locator_not_by_core"},
		"plain into range":    {to: inRange, plain: Core, verdict: Drop, counters: "drop_plain_into_range"},
		"native into range":   {target: Target{Native: true}, to: inRange, plain: Core, verdict: Drop, counters: "drop_plain_into_range"},
		"back to the core":    {from: Core, plain: Core, verdict: Reject, counters: "drop_back_to_core"},

		"to the box":            {target: Target{Exit: remote}, to: boxAddress, verdict: Pass, counters: "pass_local"},
		"multicast":             {target: Target{Exit: remote}, to: addr("224.0.0.5"), verdict: Pass, counters: "pass_multicast"},
		"to loopback":           {target: Target{Exit: remote}, to: addr("127.0.0.1"), verdict: Drop, counters: "drop_martian"},
		"restored to the box":   {to: boxAddress, arrivesWith: originLocator, verdict: Drop, counters: "restored+drop_restored_local"},
		"restored to multicast": {to: addr("224.0.0.5"), arrivesWith: originLocator, verdict: Drop, counters: "restored+drop_martian"},
		"restored to broadcast": {to: addr("255.255.255.255"), arrivesWith: originLocator, verdict: Drop, counters: "restored+drop_martian"},
	} {
		t.Run(name, func(t *testing.T) {
			everyFormat(t, func(t *testing.T, format Format) {
				b, w := newBox(format)
				w.target, w.plain, w.locators = c.target, cmp.Or(c.plain, Edge), cmp.Or(c.locators, Core)
				plain := sample.Datagram(format.in(cmp.Or(c.to, sample.Server)), 60).Bytes()
				packet, from := plain, cmp.Or(c.from, Edge)
				if c.arrivesWith.IsValid() {
					packet, from = translated(format, plain, c.arrivesWith), Core
				}
				r := process(b, packet, from)
				wantResult(t, r, c.verdict, c.counters)
				if c.via.IsValid() && r.Via != format.in(c.via) {
					t.Errorf("goes via %v, want %v", r.Via, c.via)
				}
				if r.Verdict == ToLocator {
					wantBytes(t, "translated", r.Packet, translated(format, plain, c.via))
				} else if r.Verdict != Drop {
					wantBytes(t, "plain", r.Packet, plain)
				}
			})
		})
	}
}

func TestEdgePortsRestoreNothing(t *testing.T) {
	everyFormat(t, func(t *testing.T, format Format) {
		forged := translated(format, sample.Datagram(format.in(addr("10.0.0.2")), 60).Bytes(), other.Locator)

		// With no route for it, it must not enter the core.
		b, w := newBox(format)
		w.target = Target{}
		wantResult(t, process(b, forged, Edge), Drop, "drop_plain_into_range")

		// With a learnt default it is someone's packet to 11/8, and comes out of
		// the far box as it went in.
		w.target = Target{Exit: remote}
		inCore := process(b, forged, Edge).Packet
		w.target = Target{Exit: ours}
		r := process(b, inCore, Core)
		wantResult(t, r, ToExit, "restored+plain")
		wantBytes(t, "at the exit", r.Packet, forged)
	})
}

func TestBrokenTunnelsAreDropped(t *testing.T) {
	good := translated(IPIP, sample.Datagram(sample.Server, 60).Bytes(), originLocator)
	inner := func(change func([]byte)) []byte {
		return edited(good, func(b []byte) { copy(b[20:], edited(b[20:], change)) })
	}
	for name, c := range map[string]struct {
		packet []byte
		reason string
	}{
		"other source":   {inner(func(b []byte) { b[atSource]++ }), "drop_source_mismatch"},
		"inner IPv6":     {inner(func(b []byte) { b[0] = 0x65 }), "drop_malformed"},
		"inner longer":   {inner(func(b []byte) { b[3]++ }), "drop_malformed"},
		"inner shorter":  {inner(func(b []byte) { b[3]-- }), "drop_malformed"},
		"inner checksum": {edited(good, func(b []byte) { b[20+atID]++ }), "drop_malformed"},
		"cut short":      {good[:70], "drop_malformed"},
		"empty":          {nil, "drop_malformed"},
	} {
		t.Run(name, func(t *testing.T) { wantResult(t, process(newExitBox(), c.packet, Core), Drop, c.reason) })
	}
}

func TestTrafficCountsWhereAPacketEnters(t *testing.T) {
	b, w := newBox(IPIP)
	r := process(b, sample.Datagram(sample.Server, 100).Bytes(), Edge)
	if r.Target != w.target.ID || r.Length != 100 {
		t.Errorf("translating counted %d bytes for target %d", r.Length, r.Target)
	}
	w.target.Exit = ours
	r = process(b, r.Packet, Core)
	if r.Target != 0 {
		t.Errorf("restoring counted for target %d", r.Target)
	}
}

func TestMSSClamp(t *testing.T) { eachFamily(t, testMSSClamp) }

func testMSSClamp(t *testing.T, format Format) {
	b, to := format.exitBox(), format.in(sample.Server)
	b.MSS = 1440
	for name, c := range map[string]struct{ offered, want []byte }{
		"first option": {[]byte{2, 4, 0x05, 0xb4}, []byte{2, 4, 0x05, 0xa0}},
		"odd offset":   {[]byte{1, 2, 4, 0x23, 0x00, 0, 0, 0}, []byte{1, 2, 4, 0x05, 0xa0, 0, 0, 0}},
		"low enough":   {[]byte{2, 4, 0x02, 0x18}, []byte{2, 4, 0x02, 0x18}},
		"past the end": {[]byte{0, 2, 4, 0x23, 0x00, 0, 0, 0}, []byte{0, 2, 4, 0x23, 0x00, 0, 0, 0}},
		"zero length":  {[]byte{8, 0, 2, 4}, []byte{8, 0, 2, 4}},
	} {
		wantBytes(t, name, process(b, sample.SYN(to, c.offered...).Bytes(), Edge).Packet, sample.SYN(to, c.want...).Bytes())
	}
}

// workloads are the packets that take each path through the code.
func workloads(format Format) map[string][]byte {
	plain, big := format.datagram(66), format.datagram(1500)
	splittable := big
	splittable.Fragment = 0
	inCore := translated(format, plain.Bytes(), other.Locator)
	return map[string][]byte{
		"translate": plain.Bytes(),
		"restore":   inCore,
		"too big":   big.Bytes(),
		"split":     splittable.Bytes(),
		"rewrite":   format.timeExceeded(0, inCore).Bytes(),
		"clamp":     sample.SYN(format.in(sample.Server), 2, 4, 0x23, 0).Bytes(),
	}
}

func TestNothingAllocates(t *testing.T) {
	everyFormat(t, func(t *testing.T, format Format) {
		b, _ := newBox(format)
		b.MSS = 1400
		scratch := make([]byte, 2000)
		for name, packet := range workloads(format) {
			buf, counted := b.buffer(packet), 0
			allocations := testing.AllocsPerRun(20, func() {
				copy(buf[b.Headroom():], packet)
				r := b.Process(buf, Core)
				for range r.Counters.All() {
					counted++
				}
				r.ICMP(scratch, format.in(boxAddress))
				if r.Verdict == Split {
					b.Fragments(&r, scratch, func([]byte) { counted++ })
				}
			})
			if allocations != 0 || counted == 0 {
				t.Errorf("%s: %v allocations, %d counts", name, allocations, counted)
			}
		}
	})
}

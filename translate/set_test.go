package translate

import (
	"encoding/binary"
	"net/netip"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/sample"
)

func TestDiscard(t *testing.T) {
	b, w := newBox(IPIP)
	w.target = Target{ID: 5, Discard: true}
	packet := sample.Datagram(sample.Server, 60).Bytes()
	wantResult(t, process(b, packet, Edge), Drop, "drop_discard")
	wantResult(t, process(b, translated(IPIP, packet, originLocator), Core), Drop, "restored+drop_discard")
}

func TestSetChoosesAndCountsOnce(t *testing.T) {
	var none netip.Addr
	setLocator := originLocator // the world has a route for it
	for name, c := range map[string]struct {
		set                       Set
		arrivedWith, via, counted netip.Addr
	}{
		"the core chooses":         {Set{Locator: setLocator}, none, setLocator, none},
		"without a locator":        {Set{}, none, remote.Locator, remote.Address},
		"a local member":           {Set{Locator: setLocator, Local: []Exit{ours}}, none, ours.Address, ours.Address},
		"restored from the set":    {Set{Locator: setLocator, Local: []Exit{ours}}, setLocator, ours.Address, ours.Address},
		"restored from an exit":    {Set{Locator: setLocator, Local: []Exit{ours}}, ours.Locator, ours.Address, none},
		"restored, no member here": {Set{Locator: setLocator}, setLocator, remote.Locator, remote.Address},
		"restored a second time":   {Set{Locator: setLocator}, ours.Locator, remote.Locator, none},
		"a member is down":         {Set{Locator: setLocator, Detour: other}, none, other.Locator, other.Address},
		"restored, ours is down":   {Set{Locator: setLocator, Detour: other}, setLocator, other.Locator, other.Address},
	} {
		b, w := newBox(IPIP)
		w.target = Target{ID: 5, Exit: remote, Set: &c.set}
		packet, from := sample.Datagram(sample.Server, 60).Bytes(), Edge
		if c.arrivedWith.IsValid() {
			packet, from = translated(IPIP, packet, c.arrivedWith), Core
		}
		r := process(b, packet, from)
		if r.Via != c.via || r.Exit != c.counted || (r.Target == 5) != c.counted.IsValid() {
			t.Errorf("%s: via %v, counted for target %d and exit %v; want via %v and exit %v", name, r.Via, r.Target, r.Exit, c.via, c.counted)
		}
	}
}

func TestFlowsSpreadOverLocalMembers(t *testing.T) {
	const flows = 3000
	b, w := newBox(IPIP)
	w.target.Set = &Set{Local: []Exit{remote, other, ours}}
	w.target.Set.Local[0].Port, w.target.Set.Local[1].Port = 5, 6
	shares := map[netip.Addr]int{}
	for port := range uint16(flows) {
		exit := func(size int) netip.Addr {
			packet := sample.Datagram(sample.Server, size).Bytes()
			binary.BigEndian.PutUint16(packet[minHeader:], 40000+port)
			return process(b, packet, Edge).Via
		}
		if exit(60) != exit(600) {
			t.Fatalf("flow %d took two exits", port)
		}
		shares[exit(60)]++
	}
	for _, member := range w.target.Set.Local {
		n := shares[member.Address]
		if n < flows*30/100 {
			t.Errorf("%v has %d of %d flows", member.Address, n, flows)
		}
	}
}

package collector

import (
	"bytes"
	"encoding/binary"
	"maps"
	"net/netip"
	"runtime"
	"slices"
	"testing"
)

var to4, to6 = netip.MustParseAddr("198.51.100.7"), netip.MustParseAddr("2001:db8::7")

// pack lays out numbers by their type's width, and addresses and bytes as they are.
// An int takes four bytes.
func pack(parts ...any) []byte {
	var b bytes.Buffer
	for _, part := range parts {
		switch v := part.(type) {
		case int:
			part = uint32(v)
		case netip.Addr:
			part = v.AsSlice()
		}
		_ = binary.Write(&b, binary.BigEndian, part)
	}
	return b.Bytes()
}

func opaque(format int, parts ...any) []byte {
	body := pack(parts...)
	body = append(body, make([]byte, -len(body)&3)...)
	return pack(format, len(body), body)
}

func sflowDatagram(samples ...[]byte) []byte {
	return pack(5, 1, 0, 0, 1, 1000, len(samples), slices.Concat(samples...))
}

func flowSet(id uint16, parts ...any) []byte {
	body := pack(parts...)
	return pack(id, uint16(4+len(body)), body)
}

func v9(sets ...[]byte) []byte { return pack([]uint16{9, 1}, 0, 0, 0, 1, slices.Concat(sets...)) }

func v10(sets ...[]byte) []byte {
	body := slices.Concat(sets...)
	return pack([]uint16{10, uint16(16 + len(body))}, 0, 0, 1, body)
}

var (
	ip4       = pack([]byte{0x45, 0, 0, 100}, make([]byte, 12), to4)
	ip6       = pack([]byte{0x60, 0, 0, 0}, make([]byte, 20), to6)
	twoTags   = pack(make([]byte, 12), []uint16{0x88a8, 1, 0x8100, 2, 0x0800}, ip4)
	rawHeader = opaque(1, 1, 100, 4, len(twoTags), twoTags)
	parsed4   = opaque(3, 100, 17, 0, to4, 0, 0, 0, 0)

	template9  = flowSet(0, []uint16{256, 2, 12, 4, 1, 4})
	options9   = flowSet(1, []uint16{257, 4, 4, 1, 4, 34, 4, 0})
	template10 = flowSet(2, []uint16{256, 4, 28, 16, 0x8001, 0xffff}, 9, []uint16{1, 8, 302, 1})
	options10  = flowSet(3, []uint16{257, 3, 1, 302, 1, 305, 4, 306, 4})
	totals10   = flowSet(2, []uint16{258, 2, 12, 4, 85, 4})
)

var streams = map[string]struct {
	datagrams [][]byte
	want      map[netip.Addr]float64
}{
	"sFlow with stacked tags, described twice": {
		[][]byte{sflowDatagram(opaque(1, 1, 1, 512, 0, 0, 1, 2, 2, rawHeader, parsed4))}, map[netip.Addr]float64{to4: 51200},
	},
	"sFlow, expanded, with parsed fields and a bare header": {
		[][]byte{sflowDatagram(opaque(3, 1, 0, 1, 10, 0, 0, 0, 1, 0, 2, 1, parsed4), opaque(1, 1, 1, 20, 0, 0, 1, 2, 1, opaque(1, 12, 70, 0, 40, ip6)))},
		map[netip.Addr]float64{to4: 1000, to6: 1400},
	},
	"sFlow among counters, and a vendor's sample and record": {
		[][]byte{sflowDatagram(opaque(2, 1, 1, 0), opaque(9<<12|1, 7), opaque(1, 1, 1, 2, 0, 0, 1, 2, 2, opaque(1002, 0), rawHeader))}, map[netip.Addr]float64{to4: 200},
	},
	"NetFlow 5 with a sampling mode": {
		[][]byte{pack([]uint16{5, 1}, make([]byte, 18), uint16(0x4000|100), 0, to4, 0, 0, 1, 1500, make([]byte, 24))}, map[netip.Addr]float64{to4: 150000},
	},
	"NetFlow 9, unsampled": {[][]byte{v9(template9, flowSet(256, to4, 70, to4, 30))}, map[netip.Addr]float64{to4: 100}},
	"NetFlow 9 with the template late, and the rate later still": {
		[][]byte{v9(flowSet(256, to4, 70)), v9(template9), v9(flowSet(257, 0, 1000)), v9(options9), v9(flowSet(256, to4, 30))}, map[netip.Addr]float64{to4: 100000},
	},
	"NetFlow 9 with another template after a restart": {
		[][]byte{v9(template9, flowSet(256, to4, 70)), v9(flowSet(0, []uint16{256, 2, 1, 2, 28, 16}), flowSet(256, uint16(30), to6))}, map[netip.Addr]float64{to4: 70, to6: 30},
	},
	"IPFIX with a vendor's field and two samplers": {
		[][]byte{
			v10(template10, flowSet(256, to6, []byte{1, 0xee}, uint64(5), byte(1), to6, byte(0), uint64(7), byte(2))),
			v10(options10, flowSet(257, byte(1), 1, 99, byte(2), 1, 9)),
		},
		map[netip.Addr]float64{to6: 570},
	},
	"IPFIX with a running total that restarts": {
		[][]byte{v10(totals10, flowSet(258, to4, 100)), v10(flowSet(258, to4, 250)), v10(flowSet(258, to4, 40))}, map[netip.Addr]float64{to4: 290},
	},
}

func newCounter() (*Exporter, map[netip.Addr]float64) {
	counted := map[netip.Addr]float64{}
	return NewExporter(func(to netip.Addr, bytes float64) { counted[to] += bytes }), counted
}

func TestDatagramsGiveBytesAtTheirSamplingRate(t *testing.T) {
	for name, s := range streams {
		e, got := newCounter()
		for _, d := range s.datagrams {
			if err := e.Decode(d); err != nil {
				t.Errorf("%s: %v", name, err)
			}
		}
		e.Flush()
		if !maps.Equal(got, s.want) {
			t.Errorf("%s: got %v, want %v", name, got, s.want)
		}
	}
}

func TestADatagramCutShortIsRefusedAndHarmsNothing(t *testing.T) {
	for name, s := range streams {
		e, got := newCounter()
		for _, d := range s.datagrams {
			if e.Decode(d[:len(d)-3]) == nil {
				t.Errorf("%s: %x was accepted without its end", name, d)
			}
			_ = e.Decode(d)
		}
		e.Flush()
		if !maps.Equal(got, s.want) {
			t.Errorf("%s: got %v, want %v", name, got, s.want)
		}
	}
}

func TestCountsThatADatagramClaimsCostNoMemory(t *testing.T) {
	e, _ := newCounter()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for _, d := range [][]byte{
		sflowDatagram(opaque(3, 1, 0, 1, 10, 0, 0, 0, 1, 0, 2, 0x7fffffff)),
		pack(5, 1, 0, 0, 1, 1000, 0x7fffffff),
		pack([]uint16{5, 0xffff}, make([]byte, 20)),
		v9(flowSet(0, []uint16{256, 0xffff, 1, 1})),
		v10(flowSet(2, []uint16{256, 1, 1, 0})),
	} {
		if e.Decode(d) == nil {
			t.Errorf("%x was accepted", d)
		}
	}
	runtime.ReadMemStats(&after)
	used := after.TotalAlloc - before.TotalAlloc
	if used > 1<<19 {
		t.Errorf("five short datagrams took %d bytes", used)
	}
}

func (e *Exporter) withinLimits() bool {
	return len(e.templates) <= maxTemplates && e.held.bytes <= maxHeldBytes && len(e.held.sets) <= maxHeldBytes/heldOverhead &&
		len(e.rates.known) <= maxSamplers && len(e.rates.waiting) <= maxUnscaled && len(e.totals.current) <= maxTotals
}

func TestStateIsBoundedWhateverIsSent(t *testing.T) {
	e, got := newCounter()
	for i := range 5000 {
		d := v9(template9, options9, flowSet(257, 0, 10), flowSet(300, bytes.Repeat([]byte{1}, 1000)))
		binary.BigEndian.PutUint32(d[16:], uint32(i)) // each from another domain
		if err := e.Decode(d); err != nil || !e.withinLimits() {
			t.Fatalf("after %d datagrams: %v, %d templates, %d bytes held", i, err, len(e.templates), e.held.bytes)
		}
	}
	_ = e.Decode(v9(template9, options9, flowSet(257, 0, 10), flowSet(256, to4, 7)))
	if got[to4] != 70 {
		t.Errorf("afterwards a flow of 70 bytes counts as %v", got[to4])
	}
}

func FuzzDecode(f *testing.F) {
	for _, s := range streams {
		f.Add(s.datagrams[0], s.datagrams[len(s.datagrams)-1])
	}
	f.Fuzz(func(t *testing.T, first, second []byte) {
		e := NewExporter(func(to netip.Addr, bytes float64) {
			if !to.IsValid() || !(bytes > 0 && bytes < 1e40) {
				t.Errorf("%v bytes to %v", bytes, to)
			}
		})
		for _, d := range [][]byte{first, second, first} {
			_ = e.Decode(d)
		}
		e.Flush()
		if !e.withinLimits() {
			t.Error("the exporter's state is past its limits")
		}
	})
}

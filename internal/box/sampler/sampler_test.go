package sampler

import (
	"bytes"
	"math"
	"net/netip"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/fwdtable"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/translate"
)

const edgePort, exitPort = 3, 4

var exit = netip.MustParseAddr("192.0.2.1")

// rig is a sampler on a box whose one prefix, that of sample.Server, leaves by an edge port.
type rig struct {
	Sampler
	picker Picker
}

func (r *rig) subscribe(t *testing.T, rate uint32, take func(*Sample)) (stop func()) {
	table := fwdtable.New()
	table.SetPlace(exit, translate.Place{Port: exitPort})
	table.Apply(fib.Changes{
		Exits:    []fib.ExitChange{{Exit: exit}},
		Targets:  []fib.TargetChange{{ID: 1, Target: fib.Target{Origin: 65200, Exit: exit}}},
		Prefixes: []fib.PrefixChange{{Prefix: netip.PrefixFrom(sample.Server, 24).Masked(), ID: 1}},
	})
	t.Cleanup(r.Close)
	return r.Subscribe(Box{Tables: []*fwdtable.Table{table}, Port: func(index int) int { return index }}, rate, take)
}

func (r *rig) send(packet []byte, segmentSize int, counters translate.Counters) {
	if r.picker.Pick(&r.Sampler, Arrival{Packet: packet, Length: len(packet), Port: edgePort, SegmentSize: segmentSize}) {
		r.picker.Finish(&r.Sampler, counters)
	}
}

func TestASampleSaysWhereItsPacketWent(t *testing.T) {
	var r rig
	var got []Sample
	r.subscribe(t, 1, func(s *Sample) {
		got = append(got, *s)
		got[len(got)-1].Header = bytes.Clone(s.Header)
	})
	packet := sample.Datagram(sample.Server, 40).Bytes()
	r.send(append(packet, 0, 0, 0, 0, 0, 0), 0, 1<<translate.Plain)
	r.send(packet, 0, 1<<translate.DropReversePath)
	r.send(packet[:10], 0, 1<<translate.DropMalformed)
	r.poll()
	r.Close()
	if len(got) != 2 {
		t.Fatalf("got %+v", got)
	}
	for _, s := range got {
		if !bytes.Equal(s.Header, packet) || s.Length != 40 || s.In != edgePort || s.Exit != exit || s.NextHop != exit || s.Origin != 65200 || s.Destination != sample.Server {
			t.Errorf("got %+v", s)
		}
	}
	if got[0].Dropped || got[0].Out != exitPort || !got[1].Dropped || got[1].Reason != translate.DropReversePath || got[1].Out != 0 {
		t.Errorf("got %+v", got)
	}
}

func TestEachSubscriberGetsItsOwnRateWithoutBias(t *testing.T) {
	const kinds, rounds = 4, 200_000
	var r rig
	estimates := map[uint32]*[kinds]float64{4: {}, 10: {}}
	for rate, byKind := range estimates {
		r.subscribe(t, rate, func(s *Sample) {
			byKind[s.Length-100] += float64(rate)
			if s.Rate != rate {
				t.Errorf("a sample at 1 in %d says 1 in %d", rate, s.Rate)
			}
		})
	}
	// The traffic's period is the lower rate.
	for i := range kinds * rounds {
		r.send(packets[i%kinds], 0, 0)
		if i%queueLimit == 0 {
			r.poll()
		}
	}
	r.poll()
	r.Close()
	for rate, byKind := range estimates {
		for _, estimate := range byKind {
			if math.Abs(estimate/rounds-1) > 0.05 {
				t.Errorf("at 1 in %d the samples stand for %v packets, and %d of each kind were sent", rate, *byKind, rounds)
			}
		}
	}
}

var packets = func() (all [4][]byte) {
	for i := range all {
		all[i] = sample.Datagram(sample.Server, 100+i).Bytes()
	}
	return all
}()

func TestAGSOPacketCountsAsItsSegments(t *testing.T) {
	var r rig
	var lengths, stated []int
	r.subscribe(t, 1, func(s *Sample) {
		lengths, stated = append(lengths, s.Length), append(stated, int(s.Header[2])<<8|int(s.Header[3]))
	})
	r.send(sample.Datagram(sample.Server, 28+40*1472).Bytes(), 1500, 0)
	r.poll()
	r.Close()
	if len(lengths) != 40 || lengths[0] != 1500 || stated[39] != 1500 {
		t.Errorf("40 segments of 1500 bytes gave samples of %v bytes, whose headers say %v", lengths, stated)
	}
}

func TestAFullQueueLosesSamplesAndSaysSo(t *testing.T) {
	var r rig
	var taken, lost int
	stop := r.subscribe(t, 1, func(s *Sample) { taken, lost = taken+1, lost+s.Lost })
	r.mu.Lock() // as while a subscriber is slow
	for range queueLimit + 500 {
		r.send(packets[0], 0, 0)
	}
	r.mu.Unlock()
	r.poll()
	stop()
	if taken != queueLimit || lost != 500 || r.IsOn() {
		t.Errorf("%d samples were taken and %d lost, and sampling is on: %v", taken, lost, r.IsOn())
	}
}

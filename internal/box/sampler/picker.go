package sampler

import (
	"math/rand/v2"

	"github.com/asnfwd/asnfwd/translate"
	"github.com/asnfwd/asnfwd/xdp"
)

const (
	ethernetHeader = 14
	// headerBytes is what the BPF program keeps of a packet.
	headerBytes = 128 - ethernetHeader
)

// capture is a sample as a datapath takes it.
type capture struct {
	header    [headerBytes]byte
	sourceMAC [6]byte
	// kept is the number of bytes in header, and length that in the whole packet.
	kept, length int
	// picked of the packet's segments were picked, at one in rate.
	segments, picked int
	rate             uint32
	// out is 0 unless the datapath knows it.
	in, out  int
	counters translate.Counters
}

func captureOf(s xdp.Sample) capture {
	c := capture{length: s.Length - ethernetHeader, segments: s.Segments, picked: s.Picked, rate: s.Rate, in: s.In, out: s.Out, counters: 1 << s.Counter}
	if len(s.Frame) >= ethernetHeader {
		copy(c.sourceMAC[:], s.Frame[6:])
		c.kept = copy(c.header[:], s.Frame[ethernetHeader:])
	}
	return c
}

// Arrival is a packet that has come by an edge port.
type Arrival struct {
	// Packet may be only the start of the packet, whose size is Length.
	Packet []byte
	Length int
	// Port is the port's interface index.
	Port int
	// SegmentSize is 0 except for a GSO packet, whose segments have at most this size.
	SegmentSize int
	// Forwarded says that the kernel has already decremented the TTL.
	Forwarded bool
}

// Picker samples the packets of one goroutine, as bpf/sample.h does those of one CPU.
type Picker struct {
	rate uint32
	// skip is the number of packets before the next sample.
	skip  int
	draft capture
}

// Pick reports whether a packet is a sample. If so, it keeps a copy of the header,
// and Finish has to follow.
func (p *Picker) Pick(s *Sampler, a Arrival) bool {
	rate := s.rate.Load()
	if rate == 0 {
		return false
	}
	if rate != p.rate {
		p.rate, p.skip = rate, rand.IntN(int(rate))
	}
	segments, picked := 1, 0
	if a.SegmentSize != 0 {
		headers := repeatedBytes(a.Packet)
		payload := max(a.SegmentSize-headers, 1)
		segments = max((a.Length-headers+payload-1)/payload, 1)
	}
	// The gaps are random, so that they cannot fall into step with a pattern in the traffic.
	for p.skip -= segments; p.skip < 0; p.skip += 1 + rand.IntN(2*int(rate)-1) {
		picked++
	}
	if picked == 0 {
		return false
	}
	p.draft = capture{length: a.Length, segments: segments, picked: picked, rate: rate, in: a.Port}
	p.draft.kept = copy(p.draft.header[:], a.Packet)
	if a.Forwarded {
		translate.AddTTL(p.draft.header[:p.draft.kept], 1)
	}
	return true
}

// Finish queues the sample, given the counters that its packet has raised.
func (p *Picker) Finish(s *Sampler, counters translate.Counters) {
	p.draft.counters = counters
	s.enqueue(&p.draft)
}

package xdp

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf/ringbuf"

	"github.com/asnfwd/asnfwd/translate"
)

// MaxSampleRate is the highest rate that SetSampleRate takes.
const MaxSampleRate = 1 << 24

// Sample is a frame that came by an edge port, and that the program forwarded or
// dropped. The program does not sample the frames that it punts.
type Sample struct {
	// Frame is the start of the frame as it arrived, and Length the size of all of it.
	// Its MAC addresses are zero if it passed the segmenter of the tc hook.
	Frame  []byte
	Length int
	// Segments is more than 1 for a GSO packet, and Picked is how many of them
	// were picked, at one in Rate.
	Segments, Picked int
	Rate             uint32
	// In and Out are the ports' interface indexes. Out is 0 for a dropped frame.
	In, Out int
	// Counter says what became of the frame.
	Counter translate.Counter
}

// sampling is the state of bpf/sample.h. Program.mu guards it.
type sampling struct {
	rate uint32
	// ring is nil until sampling is first turned on.
	ring *ringbuf.Reader
	// lost is the CPUs' count of lost samples when it was last read. It wraps around.
	lost uint32
}

func (s *sampling) close() error {
	if s.ring == nil {
		return nil
	}
	return s.ring.Close()
}

// SetSampleRate has the program sample one packet in rate, or with 0 none.
func (p *Program) SetSampleRate(rate uint32) error {
	if rate > MaxSampleRate {
		return fmt.Errorf("sample one packet in %d: the limit is one in %d", rate, MaxSampleRate)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if rate != 0 && p.samples.rate == 0 {
		if err := p.openRing(); err != nil {
			return fmt.Errorf("open the XDP program's ring of samples: %w", err)
		}
	}
	p.samples.rate = rate
	p.startCounts(rate)
	return nil
}

// openRing discards what is in the ring, which is stale and may be an earlier process's.
func (p *Program) openRing() error {
	if p.samples.ring == nil {
		ring, err := ringbuf.NewReader(p.objects.SampleRing)
		if err != nil {
			return err
		}
		ring.SetDeadline(time.Unix(1, 0)) // It is polled.
		p.samples.ring = ring
	}
	_, err := p.readSamples(func(Sample) {})
	return err
}

func (p *Program) startCounts(rate uint32) {
	for cpu := range p.eachCPU {
		if rate != 0 {
			atomic.StoreInt32(&cpu.SampleSkip, rand.Int32N(int32(rate)))
		}
		atomic.StoreUint32(&cpu.SampleRate, rate)
	}
}

// ReadSamples passes the waiting samples to each, which must neither keep a Frame
// nor call the Program. It returns how many were lost since it was last called,
// because the ring was full. The ring holds about 12,000.
func (p *Program) ReadSamples(each func(Sample)) (lost int, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.samples.ring == nil {
		return 0, nil
	}
	return p.readSamples(each)
}

func (p *Program) readSamples(each func(Sample)) (lost int, err error) {
	const size = int(unsafe.Sizeof(boxDraft{}.Sample))
	var record ringbuf.Record
	var draft boxDraft
	s := &draft.Sample
	// Samples that arrive meanwhile wait for the next call, so that this one ends.
	for waiting := p.samples.ring.AvailableBytes(); waiting > 0 && p.samples.ring.AvailableBytes() > 0; waiting -= size {
		err := p.samples.ring.ReadInto(&record)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			continue
		} else if err != nil {
			return 0, fmt.Errorf("read the XDP program's samples: %w", err)
		}
		copy(unsafe.Slice((*byte)(unsafe.Pointer(s)), size), record.RawSample)
		sample := Sample{
			Frame: s.Frame[:min(int(s.Length), len(s.Frame))], Length: int(s.Length), Segments: int(s.Segments), Picked: int(s.Picked),
			Rate: s.Rate, In: int(s.In), Counter: translate.Counter(s.Counter),
		}
		if sample.Counter == translate.Translated || sample.Counter == translate.Plain {
			sample.Out = int(s.Out)
		}
		each(sample)
	}
	var drafts []boxDraft
	if err := p.objects.SampleDrafts.Lookup(uint32(0), &drafts); err != nil {
		return 0, fmt.Errorf("count the XDP program's lost samples: %w", err)
	}
	before := p.samples.lost
	p.samples.lost = 0
	for _, d := range drafts {
		p.samples.lost += d.Lost
	}
	return int(p.samples.lost - before), nil
}

// Package sampler picks one in so many of the packets that enter a box by its edge
// ports, on every datapath, and hands them to the features that subscribe.
//
// The BPF program samples the packets that it forwards or drops, and each worker
// samples those that reach it, with a Picker. Both only copy a header to a bounded
// queue. The sampler's own goroutine does the rest, so no subscriber can delay a packet.
package sampler

import (
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/fwdtable"
	"github.com/asnfwd/asnfwd/translate"
	"github.com/asnfwd/asnfwd/xdp"
)

const (
	// MaxRate is the highest rate: one packet in this many.
	MaxRate = xdp.MaxSampleRate

	pollInterval = 20 * time.Millisecond
	// queueLimit bounds the workers' samples that wait for the next poll.
	queueLimit = 12_000
)

// Sample is one packet. A GSO packet is sampled as its segments.
type Sample struct {
	// Header is the start of the plain packet as it arrived, from its IP header on.
	// Length is the size of the whole IP packet.
	Header []byte
	Length int
	// Destination is the address in Header.
	Destination netip.Addr
	// SourceMAC is zero where the datapath does not know it.
	SourceMAC [6]byte

	// Rate is the number of packets that the sample stands for.
	Rate uint32
	// Lost is the number of samples that found a queue full since the subscriber's last one.
	Lost int

	// In and Out are interface indexes. Out is 0 if the packet was dropped, or if the
	// kernel chose among several interfaces.
	In, Out int
	// Exit is unset if the packet follows the kernel's routes, or the core chooses the
	// exit. NextHop is the exit, or else the locator or the kernel's gateway, if any.
	Exit, NextHop netip.Addr
	// Origin and SourceOrigin are the origin ASes of the destination and the source, or 0.
	Origin, SourceOrigin uint32
	// Dropped says that the box dropped the packet, and Reason is then its counter.
	Dropped bool
	Reason  translate.Counter
}

// Box is what a Sampler needs of its box.
type Box struct {
	// Program is nil on TUN.
	Program *xdp.Program
	// Tables has those of the families that are on, IPv4 first.
	Tables []*fwdtable.Table
	// Port returns the configured port that an interface is, or is stacked on. It
	// returns 0 for an interface that is neither.
	Port func(index int) int
	Log  *slog.Logger
}

// Sampler samples at the lowest rate that any subscriber wants, and thins the
// samples out for the others. Its zero value is ready, and is off.
type Sampler struct {
	rate atomic.Uint32

	// queueMu guards what the workers have picked.
	queueMu sync.Mutex
	queue   []capture
	lost    int

	// mu guards the rest, and is held while subscribers are called.
	mu          sync.Mutex
	box         Box
	subscribers []*subscriber
	describer   describer
	// spare takes the place of queue at the next poll.
	spare  []capture
	timer  *time.Timer
	failed bool
	closed bool
}

type subscriber struct {
	rate uint32
	take func(*Sample)
	lost float64
}

// IsOn reports whether anybody wants samples.
func (s *Sampler) IsOn() bool { return s.rate.Load() != 0 }

// Subscribe has take called for one packet in rate, until stop returns. The calls
// come one at a time. take must not block, call stop, or keep the Sample or its Header.
func (s *Sampler) Subscribe(box Box, rate uint32, take func(*Sample)) (stop func()) {
	sub := &subscriber{rate: min(max(rate, 1), MaxRate), take: take}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		s.box, s.subscribers = box, append(s.subscribers, sub)
		s.adjust()
	}
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.subscribers = slices.DeleteFunc(s.subscribers, func(other *subscriber) bool { return other == sub })
		s.adjust()
	}
}

// Close ends every subscription. The Box is not used after it returns.
func (s *Sampler) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed, s.subscribers = true, nil
	s.adjust()
}

// adjust puts the subscribers' lowest rate in force.
func (s *Sampler) adjust() {
	var rate uint32
	for _, sub := range s.subscribers {
		if rate == 0 || sub.rate < rate {
			rate = sub.rate
		}
	}
	before := s.rate.Swap(rate)
	if rate == before {
		return
	}
	if s.box.Program != nil {
		s.report(s.box.Program.SetSampleRate(rate))
	}
	switch {
	case rate == 0:
		s.timer.Stop()
		s.describer.close()
		s.spare = nil
	case before == 0:
		s.swapQueue(nil) // What a worker added after the last stop is stale.
		if s.timer == nil {
			s.timer = time.AfterFunc(pollInterval, s.poll)
		}
		s.timer.Reset(pollInterval)
	}
}

// report logs the first error of a series.
func (s *Sampler) report(err error) {
	if err != nil && !s.failed {
		s.box.Log.Error("packets on the fast path are not being sampled", "error", err)
	}
	s.failed = err != nil
}

func (s *Sampler) enqueue(c *capture) {
	s.queueMu.Lock()
	defer s.queueMu.Unlock()
	if len(s.queue) < queueLimit {
		s.queue = append(s.queue, *c)
	} else {
		s.lost += c.picked
	}
}

func (s *Sampler) swapQueue(empty []capture) (captures []capture, lost int) {
	s.queueMu.Lock()
	defer s.queueMu.Unlock()
	captures, lost = s.queue, s.lost
	s.queue, s.lost = empty, 0
	return captures, lost
}

func (s *Sampler) poll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.IsOn() {
		return
	}
	defer s.timer.Reset(pollInterval)
	captures, lost := s.swapQueue(s.spare[:0])
	if s.box.Program != nil {
		lostInRing, err := s.box.Program.ReadSamples(func(from xdp.Sample) { captures = append(captures, captureOf(from)) })
		s.report(err)
		lost += lostInRing
	}
	for _, sub := range s.subscribers {
		sub.lost += float64(lost) * float64(s.rate.Load()) / float64(sub.rate)
	}
	for i := range captures {
		sample, ok := s.describer.describe(&s.box, &captures[i])
		if !ok {
			continue
		}
		for _, sub := range s.subscribers {
			for range captures[i].picked {
				sub.offer(sample)
			}
		}
	}
	s.spare = captures
}

// offer thins samples out to the subscriber's rate. One that was taken at a higher
// rate, before that changed, keeps its rate.
func (sub *subscriber) offer(sample Sample) {
	if rand.Uint32N(sub.rate) < sample.Rate {
		sub.deliver(sample)
	}
}

// deliver is apart from offer so that only the samples that are kept go to the heap.
func (sub *subscriber) deliver(sample Sample) {
	sample.Rate, sample.Lost = max(sample.Rate, sub.rate), int(sub.lost)
	sub.lost -= float64(sample.Lost)
	sub.take(&sample)
}

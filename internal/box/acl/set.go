package acl

import (
	"math"
	"unsafe"
)

// These are also in xdp/bpf/filter.h.
const (
	maxSteps      = 120_000
	maxProbes     = 32
	maxBucketBits = 15
	golden        = 0x9e3779b97f4a7c15

	// endOfChain is a jump to no step, and nextRule one to the step that the last
	// entry would have gone to had it failed.
	endOfChain = 0
	nextRule   = math.MaxUint32
)

// The kinds of step.
const (
	testStep uint8 = iota
	// An entry is a test that starts a rule, in the chain of a bucket.
	entryStep
	// In an action, mask and low are the costs of a byte and of a packet, high is
	// the rule's meter, and yes its Action.
	actionStep
)

type step struct {
	mask, low, high uint64
	// yes and no are the steps that follow if the test holds, and if not. The top
	// byte of yes has the kind of this step, and its field.
	yes, no uint32
}

// probe is one way to find a bucket for a packet.
type probe struct {
	mask        uint64
	field, salt uint32
}

// index is the start of struct rule_set.
type index struct {
	shift       uint32
	dropsHidden uint32
	// counts and probes are for IPv4, then IPv6.
	counts  [2]uint32
	probes  [2][maxProbes]probe
	buckets [1 << maxBucketBits]uint32
}

// Set is a compiled list of rules. It never changes.
type Set struct {
	index
	// steps are in the order of their rules. The first is unused.
	steps []step
}

func (i *index) bucket(p probe, value uint64) *uint32 {
	return &i.buckets[(value&p.mask+uint64(p.salt))*golden>>i.shift]
}

// match returns the action of the first rule that matches a packet, or nil.
func (s *Set) match(p *Packet) *step {
	family, best := p[Version]/6, uint32(len(s.steps))
	for _, probe := range s.probes[family][:s.counts[family]] {
		best = s.walk(p, *s.bucket(probe, p[probe.field]), best)
	}
	if int(best) == len(s.steps) {
		return nil
	}
	return &s.steps[best]
}

// walk follows a chain to its first rule that matches, unless best comes earlier.
func (s *Set) walk(p *Packet, at, best uint32) uint32 {
	var resume uint32
	for at != endOfChain && at < best {
		t := &s.steps[at]
		switch t.kind() {
		case actionStep:
			return at
		case entryStep:
			resume = t.no
		}
		at = t.no
		value := p[t.field()] & t.mask
		if t.low <= value && value <= t.high {
			at = t.next()
		}
		if at == nextRule {
			at = resume
		}
	}
	return best
}

func (t *step) kind() uint8  { return uint8(t.yes >> 28) }
func (t *step) field() Field { return Field(t.yes >> 24 & 15) }
func (t *step) next() uint32 { return t.yes & 0xffffff }

func newStep(kind uint8, t Test, yes, no uint32) step {
	return step{t.Mask, t.Low, t.High, uint32(kind)<<28 | uint32(t.Field)<<24 | yes, no}
}

// Image returns the set as the BPF program reads it.
func (s *Set) Image() []byte {
	head := unsafe.Slice((*byte)(unsafe.Pointer(&s.index)), unsafe.Sizeof(s.index))
	steps := unsafe.Slice((*byte)(unsafe.Pointer(&s.steps[0])), len(s.steps)*int(unsafe.Sizeof(step{})))
	return append(head[:len(head):len(head)], steps...)
}

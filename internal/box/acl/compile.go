package acl

import (
	"errors"
	"math"
	"math/bits"
	"slices"
)

// Capacity is the most that the Size of a list's rules may add up to.
const Capacity = maxSteps - 1

var errTooLarge = errors.New("the rules have too many prefixes, ports and other values; use ranges and shorter prefixes")

// Size returns the most steps that a rule compiles to, apart from its Ports.
func (r *Rule) Size() int {
	size, entries := 1, 1
	for _, c := range r.Clauses {
		entries = max(entries, len(c))
		for _, t := range c {
			size += len(t)
		}
	}
	return size + entries
}

// key is a value that a field has, under a mask, in all packets that meet a term.
// The zero key is that of every packet.
type key struct {
	field       Field
	mask, value uint64
	// version is 0 if packets of both families may have the key.
	version uint64
}

// keyMasks are the masks that keys may have, the longest first. Each one in use
// costs every packet a probe, so they are few.
func keyMasks(f Field, version uint64) []uint64 {
	switch {
	case f == ToHigh || f == FromHigh:
		return []uint64{math.MaxUint64, 0xffffffffffff << 16, 0xffffffff << 32, 0xffff << 48}
	case (f == ToLow || f == FromLow) && version == 4:
		return []uint64{0xffffffff, 0xffffff00, 0xffff0000, 0xff000000}
	case f == ToLow || f == FromLow:
		return []uint64{math.MaxUint64}
	case f == FromPort || f == ToPort || f == Length:
		return []uint64{0xffff}
	case f == Protocol:
		return []uint64{0xff}
	}
	return nil
}

func (t Term) key() (best key) {
	var version uint64
	for _, test := range t {
		if test.Field == Version && test.Low == test.High {
			version = test.Low
		}
	}
	for _, test := range t {
		for _, mask := range keyMasks(test.Field, version) {
			if test.Low == test.High && test.Mask&mask == mask && bits.OnesCount64(mask) >= bits.OnesCount64(best.mask) {
				best = key{test.Field, mask, test.Low & mask, version}
			}
		}
	}
	return best
}

// keys returns keys of which every packet that meets the clause has one, or nil.
func (c Clause) keys() (keys []key) {
	seen := make(map[key]bool, len(c))
	for _, t := range c {
		k := t.key()
		if k.mask == 0 {
			return nil
		}
		if !seen[k] {
			seen[k], keys = true, append(keys, k)
		}
	}
	return keys
}

// chooseKeys files each rule under the keys of one of its clauses: the one that
// the fewest packets and the fewest other rules are likely to share.
func chooseKeys(rules []Rule) [][]key {
	candidates, sharing := make([][][]key, len(rules)), map[key]int{}
	for i, r := range rules {
		for _, c := range r.Clauses {
			keys := c.keys()
			for _, k := range keys {
				sharing[k]++
			}
			if keys != nil {
				candidates[i] = append(candidates[i], keys)
			}
		}
	}
	chosen := make([][]key, len(rules))
	for i := range rules {
		least := math.MaxInt
		chosen[i] = []key{{}}
		for _, keys := range candidates[i] {
			cost := 0
			for _, k := range keys {
				cost += sharing[k] << (max(24-bits.OnesCount64(k.mask), 0) / 2)
			}
			if cost < least {
				least, chosen[i] = cost, keys
			}
		}
	}
	return chosen
}

// compile ignores the rules' Ports. meter returns the meter of an ID.
func compile(rules []Rule, meter func(id string) uint32) (*Set, error) {
	rules = slices.DeleteFunc(slices.Clone(rules), func(r Rule) bool {
		return slices.ContainsFunc(r.Clauses, func(c Clause) bool { return len(c) == 0 })
	})
	s, keys, entries := &Set{steps: make([]step, 1)}, chooseKeys(rules), 0
	for _, k := range keys {
		entries += len(k)
	}
	s.shift = uint32(64 - min(bits.Len(uint(entries))+4, maxBucketBits))
	last := map[*uint32]uint32{} // the entry that ends each bucket's chain
	for i, r := range rules {
		body := uint32(len(s.steps) + len(keys[i]))
		for _, k := range keys[i] {
			bucket, at := s.bucket(s.addProbe(k), k.value), uint32(len(s.steps))
			if *bucket == endOfChain {
				*bucket = at
			} else {
				s.steps[last[bucket]].no = at
			}
			last[bucket] = at
			s.steps = append(s.steps, newStep(entryStep, Test{k.field, k.mask, k.value, k.value}, body, endOfChain))
		}
		for _, c := range r.Clauses {
			s.addClause(c, r.Action)
		}
		perByte, perPacket := r.costs()
		s.steps = append(s.steps, newStep(actionStep, Test{0, perByte, perPacket, uint64(meter(r.ID))}, uint32(r.Action), endOfChain))
		if len(s.steps) > maxSteps {
			return nil, errTooLarge
		}
	}
	return s, nil
}

func (s *Set) addProbe(k key) probe {
	p := probe{k.mask, uint32(k.field), uint32(k.field)<<24 | uint32(bits.OnesCount64(k.mask))<<16}
	for family, version := range []uint64{4, 6} {
		if (k.version == 0 || k.version == version) && !slices.Contains(s.probes[family][:s.counts[family]], p) {
			s.probes[family][s.counts[family]] = p
			s.counts[family]++
		}
	}
	return p
}

func (s *Set) addClause(c Clause, action Action) {
	end := uint32(len(s.steps))
	for _, t := range c {
		end += uint32(len(t))
	}
	for _, t := range c {
		no := uint32(len(s.steps) + len(t))
		if no == end {
			no = nextRule
		}
		for i, test := range t {
			yes := uint32(len(s.steps) + 1)
			if i == len(t)-1 {
				yes = end
			}
			s.steps = append(s.steps, newStep(testStep, test, yes, no))
			if action != Accept && slices.Contains([]Field{Protocol, FromPort, ToPort, TCPFlags, ICMPType, ICMPCode}, test.Field) {
				s.dropsHidden = 1
			}
		}
	}
}

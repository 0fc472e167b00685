package acl

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/translate"
)

// Twin is the BPF program, which enforces the same rules.
type Twin interface {
	// RuleMeters returns the memory of the meters, all zero.
	RuleMeters() ([]byte, error)
	// SetRules returns once no packet is judged by the previous image. Nil is no rules.
	SetRules(image []byte) error
}

// Filter holds the rules in force. Any goroutine may call its methods.
type Filter struct {
	set atomic.Pointer[Set]

	mu   sync.Mutex
	twin Twin
	// meters is made before the first set is stored, and then stays.
	meters  meters
	rules   []Rule
	ports   map[int]string
	numbers map[string]uint32
}

// NewFilter returns a filter with no rules. twin is nil if there is no BPF program.
func NewFilter(twin Twin) *Filter { return &Filter{twin: twin} }

// Active reports whether there are any rules.
func (f *Filter) Active() bool { return f.set.Load() != nil }

// Replace puts a list of rules in force, in one step. ports has the name of each
// edge port by its index. On an error the old list stays.
func (f *Filter) Replace(rules []Rule, ports map[int]string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.replace(rules, ports)
}

// FollowPorts compiles the rules again if they name ports and those have changed.
func (f *Filter) FollowPorts(ports map[int]string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if maps.Equal(ports, f.ports) || !slices.ContainsFunc(f.rules, func(r Rule) bool { return len(r.Ports) > 0 }) {
		return nil
	}
	return f.replace(f.rules, ports)
}

func (f *Filter) replace(rules []Rule, ports map[int]string) error {
	var set *Set
	var image []byte
	var numbers map[string]uint32
	if len(rules) > 0 {
		var err error
		if numbers, err = f.assignMeters(rules); err != nil {
			return err
		}
		if set, err = compile(withLinks(rules, ports), func(id string) uint32 { return numbers[id] }); err != nil {
			return err
		}
		image = set.Image()
	}
	if f.twin != nil {
		if err := f.twin.SetRules(image); err != nil {
			return err
		}
	}
	f.set.Store(set)
	f.rules, f.ports, f.numbers = rules, ports, numbers
	return nil
}

// assignMeters gives each new ID a meter that the present list does not use.
func (f *Filter) assignMeters(rules []Rule) (map[string]uint32, error) {
	if f.meters == nil && f.twin == nil {
		f.meters = make(meters, 1)
	} else if f.meters == nil {
		memory, err := f.twin.RuleMeters()
		if err != nil {
			return nil, err
		}
		f.meters = metersIn(memory)
	}
	taken := make([]bool, numMeters)
	for _, number := range f.numbers {
		taken[number] = true
	}
	numbers, free := make(map[string]uint32, len(rules)), uint32(1)
	for _, r := range rules {
		if r.ID == "" || numbers[r.ID] != 0 {
			continue
		}
		if len(numbers) == MaxRules {
			return nil, fmt.Errorf("there are more than %d rules", MaxRules)
		}
		numbers[r.ID] = f.numbers[r.ID]
		if numbers[r.ID] == 0 {
			free += uint32(slices.Index(taken[free:], false))
			numbers[r.ID], taken[free] = free, true
			f.meters.reset(free)
		}
	}
	return numbers, nil
}

// withLinks turns the rules' Ports into clauses.
func withLinks(rules []Rule, ports map[int]string) []Rule {
	rules = slices.Clone(rules)
	for i, r := range rules {
		if len(r.Ports) == 0 {
			continue
		}
		var links []uint64
		for index, name := range ports {
			if config.Matches(r.Ports, name) {
				links = append(links, uint64(index))
			}
		}
		rules[i].Clauses = append(slices.Clip(r.Clauses), OneOf(Link, links...))
	}
	return rules
}

// Counts returns what each rule has matched, by its ID.
func (f *Filter) Counts() map[string]Count {
	f.mu.Lock()
	defer f.mu.Unlock()
	counts := make(map[string]Count, len(f.numbers))
	for id, number := range f.numbers {
		counts[id] = f.meters.count(number)
	}
	return counts
}

// Arrival is a packet that came by an edge port, or an aggregate of several.
type Arrival struct {
	// Start is the packet, or at least its headers.
	Start []byte
	Link  int
	// Packets and Bytes are set for an aggregate only, whose packets are taken to
	// be of one size.
	Packets, Bytes int
}

// Judge counts a packet for the first rule that matches it, and reports whether
// it is to be dropped, and why.
func (f *Filter) Judge(a Arrival) (reason translate.Counter, drop bool) {
	set := f.set.Load()
	if set == nil {
		return 0, false
	}
	var p Packet
	seen := p.Read(a.Start, a.Link)
	if seen == Exempt || seen == Hidden && set.dropsHidden != 0 {
		return translate.DropFilter, seen == Hidden
	}
	packets, bytes := uint64(1), p[Length]
	if a.Packets > 0 {
		packets, bytes = uint64(a.Packets), uint64(a.Bytes)
		p[Length] = bytes / packets
	}
	rule := set.match(&p)
	if rule == nil {
		return 0, false
	}
	m := &f.meters[0][rule.high]
	m.packets.Add(packets)
	m.bytes.Add(bytes)
	if Action(rule.next()) == Limit {
		return translate.DropRateLimit, !m.admit(ticks(), bytes*rule.mask>>byteCostShift+packets*rule.low)
	}
	return translate.DropFilter, Action(rule.next()) == Drop
}

// Package demand counts bytes by destination, and remembers them with a half-life,
// in bounded memory. It does no I/O and reads no clock.
package demand

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
)

// Tally adds up bytes by destination address. Past its limit it merges the
// quietest addresses with their neighbors, and then forgets the quietest.
type Tally struct {
	limit int
	bytes map[[16]byte]float64
	// Samples and Bytes are the totals of all that was added.
	Samples, Bytes float64
}

// NewTally returns a tally of at most limit addresses.
func NewTally(limit int) *Tally { return &Tally{limit: limit, bytes: map[[16]byte]float64{}} }

// Add counts one sample, which stands for so many bytes.
func (t *Tally) Add(to netip.Addr, bytes float64) {
	t.Samples++
	t.Bytes += bytes
	t.put(to, bytes)
}

func (t *Tally) put(to netip.Addr, bytes float64) {
	t.bytes[to.As16()] += bytes
	if len(t.bytes) > t.limit {
		t.shrink()
	}
}

// Forget removes some addresses from a tally, which may be nil.
func (t *Tally) Forget(match func(netip.Addr) bool) {
	if t != nil {
		maps.DeleteFunc(t.bytes, func(to [16]byte, _ float64) bool { return match(netip.AddrFrom16(to).Unmap()) })
	}
}

// Flows returns the addresses and their bytes, in no order.
func (t *Tally) Flows() []optimizer.Flow {
	flows := make([]optimizer.Flow, 0, len(t.bytes))
	for to, bytes := range t.bytes {
		flows = append(flows, optimizer.Flow{To: netip.AddrFrom16(to).Unmap(), Bytes: bytes})
	}
	return flows
}

// Busiest returns at most n addresses, the busiest first.
func (t *Tally) Busiest(n int) []optimizer.Flow {
	flows := t.Flows()
	sortBusiestFirst(flows)
	return flows[:min(n, len(flows))]
}

func sortBusiestFirst(flows []optimizer.Flow) {
	slices.SortFunc(flows, func(a, b optimizer.Flow) int {
		if a.Bytes == b.Bytes {
			return a.To.Compare(b.To)
		}
		return cmp.Compare(b.Bytes, a.Bytes)
	})
}

// shrink leaves the busiest quarter as it is. Each of the other addresses hands
// its bytes to the busiest of them in its /24 or /48, which nearly always has the
// same route. At most half the limit remains.
func (t *Tally) shrink() {
	flows := t.Busiest(len(t.bytes))
	kept, heirs := flows[:t.limit/4], map[netip.Prefix]int{}
	for _, f := range flows[t.limit/4:] {
		block := netip.PrefixFrom(f.To, 48).Masked()
		if f.To.Is4() {
			block = netip.PrefixFrom(f.To, 24).Masked()
		}
		if heir, ok := heirs[block]; ok {
			kept[heir].Bytes += f.Bytes
		} else {
			heirs[block], kept = len(kept), append(kept, f)
		}
	}
	sortBusiestFirst(kept)
	clear(t.bytes)
	for _, f := range kept[:min(len(kept), t.limit/2)] {
		t.bytes[f.To.As16()] = f.Bytes
	}
}

// Package label is the arithmetic and the wire formats of the fabric: keys,
// labels, and what a relay does to one frame. It does no I/O.
package label

import (
	"fmt"
	"math/big"
	"math/bits"
	"slices"
)

// Hop is one relay of a path, and the port that the path leaves it by.
type Hop struct {
	Key  uint32
	Port int
}

// Label is the smallest number whose remainder, when divided by each hop's key, is
// that hop's port. The zero Label is the label of a path without hops.
type Label struct {
	value, product *big.Int
}

// Of returns the label of a path.
func Of(hops []Hop) (Label, error) {
	var l Label
	for i, h := range hops {
		if h.Port < 0 || int64(h.Port) >= int64(h.Key) {
			return l, fmt.Errorf("no number leaves %d when divided by %d; a key must be larger than its port", h.Port, h.Key)
		}
		next, ok := l.Then(h)
		if !ok {
			return l, sharedFactor(hops[:i], h.Key)
		}
		l = next
	}
	return l, nil
}

func sharedFactor(earlier []Hop, key uint32) error {
	for _, h := range earlier {
		factor := new(big.Int).GCD(nil, nil, big.NewInt(int64(h.Key)), big.NewInt(int64(key)))
		if factor.Int64() > 1 {
			return fmt.Errorf("the keys %d and %d share the factor %d; keys must be pairwise coprime", h.Key, key, factor)
		}
	}
	return fmt.Errorf("%d is no key", key)
}

// Then returns the label of a path that is one hop longer, by the Chinese
// remainder theorem. It fails if the key shares a factor with an earlier one.
func (l Label) Then(h Hop) (Label, bool) {
	key := uint64(h.Key)
	if l.value == nil || key == 0 {
		return Label{big.NewInt(int64(h.Port)), big.NewInt(int64(key))}, key != 0
	}
	inverse, ok := invert(remainder(l.product, key), key)
	if !ok {
		return l, false
	}
	// Adding multiples of the product keeps every earlier remainder.
	times := (uint64(h.Port) + key - remainder(l.value, key)) % key * inverse % key
	value := new(big.Int).Mul(l.product, big.NewInt(int64(times)))
	return Label{value.Add(value, l.value), new(big.Int).Mul(l.product, big.NewInt(int64(key)))}, true
}

// remainder and invert avoid the allocations of math/big, which matter when a plan has
// a million paths.
func remainder(n *big.Int, key uint64) uint64 {
	var r uint
	for _, word := range slices.Backward(n.Bits()) {
		_, r = bits.Div(r, uint(word), uint(key))
	}
	return uint64(r)
}

// invert is the extended Euclidean algorithm.
func invert(n, key uint64) (inverse uint64, coprime bool) {
	a, b, x, y := int64(key), int64(n), int64(0), int64(1)
	for b != 0 {
		a, b, x, y = b, a%b, y, x-a/b*y
	}
	return uint64(x+int64(key)) % key, a == 1
}

// Bits returns the size of the label.
func (l Label) Bits() int { return l.number().BitLen() }

// String returns the label in decimal.
func (l Label) String() string { return l.number().String() }

func (l Label) number() *big.Int {
	if l.value == nil {
		return new(big.Int)
	}
	return l.value
}

// Package label is the arithmetic and the wire formats of the fabric: keys,
// labels, and what a relay does to one frame. It does no I/O.
package label

import (
	"fmt"
	"math/big"
)

// Hop is one relay of a path, and the port that the path leaves it by.
type Hop struct {
	Key  uint32
	Port int
}

// Label is the least number that leaves each hop's port when divided by its
// key. The zero Label is that of no hops.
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
	key, port := big.NewInt(int64(h.Key)), big.NewInt(int64(h.Port))
	if l.value == nil || h.Key == 0 {
		return Label{port, key}, h.Key != 0
	}
	// Adding multiples of the product keeps every earlier remainder.
	inverse := new(big.Int).Mod(l.product, key)
	if inverse.ModInverse(inverse, key) == nil {
		return l, false
	}
	v := new(big.Int).Sub(port, l.value)
	v.Mod(v, key).Mul(v, inverse).Mod(v, key)
	return Label{v.Mul(v, l.product).Add(v, l.value), key.Mul(key, l.product)}, true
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

package label

import (
	"cmp"
	"hash/fnv"
	"slices"
)

const (
	// firstKey is larger than the port count of nearly any relay, so that adding a port
	// seldom forces a new key.
	firstKey = 67
	// hashedPrimes is the number of primes that a name's hash chooses from. More would
	// make collisions rarer but labels longer. With this many, a label fits any eight
	// relays.
	hashedPrimes = 512
)

// Claim is what is known of one relay's key.
type Claim struct {
	Name  string
	Ports int
	// Held is the key that the relay has. InUse is the key that boxes assume for it in
	// their labels. Either may be 0.
	Held, InUse uint32
}

// Assign gives each relay a prime key that is larger than its number of ports. The
// result does not depend on the order of the claims.
//
// A relay keeps its key, unless labels use the same key for another relay. A relay
// without a key takes the first free prime, starting from a hash of its name, so that
// controllers that know different relays still propose the same keys.
func Assign(claims []Claim) map[string]uint32 {
	claims = slices.SortedFunc(slices.Values(claims), func(a, b Claim) int { return cmp.Compare(a.Name, b.Name) })
	keys, taken := make(map[string]uint32, len(claims)), map[uint32]bool{}
	try := func(c Claim, key uint32) {
		if keys[c.Name] == 0 && int64(key) > int64(c.Ports) && !taken[key] && isPrime(key) {
			keys[c.Name], taken[key] = key, true
		}
	}
	for _, c := range claims {
		if c.Held == c.InUse || c.Held == 0 {
			try(c, c.InUse)
		}
	}
	for _, c := range claims {
		try(c, c.Held)
	}
	var primes primeList
	// Relays whose first choice is free go first, so that a collision displaces one
	// relay and not a chain of them.
	for _, c := range claims {
		try(c, primes.at(firstChoice(c.Name)))
	}
	for _, c := range claims {
		for i := firstChoice(c.Name); keys[c.Name] == 0; i++ {
			try(c, primes.at(i))
		}
	}
	return keys
}

func firstChoice(name string) int {
	h := fnv.New64a()
	h.Write([]byte(name))
	// FNV's low bits depend on the low bits of each byte alone.
	return int(h.Sum64() * 0x9e3779b97f4a7c15 >> 32 % hashedPrimes)
}

// primeList holds the primes from firstKey on, and grows on demand.
type primeList []uint32

func (p *primeList) at(i int) uint32 {
	for len(*p) <= i {
		next := uint32(firstKey)
		n := len(*p)
		if n > 0 {
			next = (*p)[n-1] + 2
		}
		for !isPrime(next) {
			next += 2
		}
		*p = append(*p, next)
	}
	return (*p)[i]
}

func isPrime(n uint32) bool {
	for d := uint64(2); d*d <= uint64(n); d++ {
		if uint64(n)%d == 0 {
			return false
		}
	}
	return n > 1
}

// The limits of a fabric.
const (
	MaxPorts = 255
	MaxPaths = 8
	MaxCost  = 1 << 24
)

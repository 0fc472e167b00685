package compact

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

func TestAnIndexMatchesAMap(t *testing.T) {
	for _, base := range []netip.Addr{netip.MustParseAddr("20.0.0.0"), netip.MustParseAddr("2001:db8::")} {
		random, x := rand.New(rand.NewPCG(1, 2)), NewIndex(base.BitLen())
		holds, ids := map[netip.Prefix]int{}, map[netip.Prefix]uint32{}
		draw := func() netip.Prefix {
			b := base.AsSlice()
			b[1], b[len(b)-2] = byte(random.IntN(4)), byte(random.IntN(256))
			a, _ := netip.AddrFromSlice(b)
			return netip.PrefixFrom(a, base.BitLen()-[]int{0, 8, 9, 16, base.BitLen()}[random.IntN(5)]).Masked()
		}
		release := func(p netip.Prefix) {
			x.Release(ids[p])
			holds[p]--
			if holds[p] == 0 {
				delete(ids, p)
			}
		}
		for round := range 12 {
			for range 4000 {
				p := draw()
				got := x.Find(p)
				if got != ids[p] {
					t.Fatalf("%v has number %d, want %d", p, got, ids[p])
				}
				growing := round%4 == 0
				if growing && holds[p] < 2 {
					id := x.Hold(p)
					holds[p]++
					if holds[p] > 1 && id != ids[p] {
						t.Fatalf("%v went from number %d to %d", p, ids[p], id)
					}
					ids[p] = id
				} else if !growing && holds[p] > 0 {
					release(p)
				}
			}
			for p := range ids {
				for round == 7 && holds[p] > 0 {
					release(p)
				}
			}
			var got []netip.Prefix
			for id, p := range x.All() {
				got = append(got, p)
				if ids[p] != id {
					t.Fatalf("%v is listed as %d, want %d", p, id, ids[p])
				}
			}
			want := slices.SortedFunc(maps.Keys(ids), netip.Prefix.Compare)
			if !slices.Equal(got, want) || x.Len() != len(want) {
				t.Fatalf("round %d lists %d prefixes, want %d in order", round, len(got), len(want))
			}
		}
		if int(x.Last()) > len(holds) {
			t.Errorf("numbers go up to %d for %d prefixes", x.Last(), len(holds))
		}
	}
}

func TestAPoolMatchesAMapAndReusesItsRoom(t *testing.T) {
	random, ids := rand.New(rand.NewPCG(3, 4)), map[string]uint32{}
	var p Pool[int]
	for range 50000 {
		n := random.IntN(2000)
		size := n % 40
		if n == 0 {
			size = unit * unitsPerPage // more than a page
		}
		key := append(bytes.Repeat([]byte{7}, size), byte(n), byte(n>>8))
		id, isNew := p.Intern(key)
		if want, known := ids[string(key)]; isNew == known || known && (id != want || *p.Value(id) != n) || !bytes.Equal(p.Key(id), key) {
			t.Fatalf("key %d is number %d, new %v; want %d", n, id, isNew, want)
		}
		ids[string(key)], *p.Value(id) = id, n
		if random.IntN(2) == 0 {
			p.Remove(id)
			delete(ids, string(key))
		}
	}
	if p.Len() != len(ids) || len(p.arena.pages) > 4 {
		t.Errorf("%d keys in %d pages, want %d", p.Len(), len(p.arena.pages), len(ids))
	}
}

package fib

import "container/heap"

// ranking splits the origins into those that get a locator and those that
// max_routes leaves out. Each side keeps on top the origin nearest to the other
// side, so one change costs a logarithm of their number.
type ranking struct {
	chosen, waiting *originHeap
}

func newRanking() ranking {
	return ranking{chosen: &originHeap{smallestFirst: true}, waiting: &originHeap{}}
}

func (r ranking) add(o *origin) { heap.Push(r.waiting, o) }

func (r ranking) remove(o *origin) {
	if o.in != nil {
		heap.Remove(o.in, o.slot)
	}
}

// fit makes the room largest origins the chosen ones, and reports each that
// changes sides.
func (r ranking) fit(room int, moved func(*origin)) {
	move := func(from, to *originHeap) {
		moved(from.origins[0])
		heap.Push(to, heap.Pop(from))
	}
	for {
		switch chosen, waiting := r.chosen.Len(), r.waiting.Len(); {
		case chosen > room:
			move(r.chosen, r.waiting)
		case waiting > 0 && (chosen < room || chosen > 0 && larger(r.waiting.origins[0], r.chosen.origins[0])):
			move(r.waiting, r.chosen)
		default:
			return
		}
	}
}

// larger breaks a tie in favour of the lower AS number.
func larger(a, b *origin) bool {
	return a.prefixes > b.prefixes || a.prefixes == b.prefixes && a.asn < b.asn
}

type originHeap struct {
	origins       []*origin
	smallestFirst bool
}

func (h *originHeap) Len() int { return len(h.origins) }

func (h *originHeap) Less(i, j int) bool {
	return larger(h.origins[i], h.origins[j]) != h.smallestFirst
}

func (h *originHeap) Swap(i, j int) {
	h.origins[i], h.origins[j] = h.origins[j], h.origins[i]
	h.origins[i].slot, h.origins[j].slot = i, j
}

func (h *originHeap) Push(x any) {
	o, _ := x.(*origin)
	o.in, o.slot = h, len(h.origins)
	h.origins = append(h.origins, o)
}

func (h *originHeap) Pop() any {
	last := len(h.origins) - 1
	o := h.origins[last]
	h.origins[last], h.origins, o.in = nil, h.origins[:last], nil
	return o
}

package fib

import (
	"container/heap"

	"github.com/asnfwd/asnfwd/internal/compact"
)

// side is the part of a ranking that an origin is in, if any.
type side uint8

const (
	chosen side = iota + 1
	waiting
)

// ranking splits the origins into those that get a locator and those that max_routes
// leaves out. One heap has the smallest chosen origin on top, and the other the
// largest waiting one, so a change takes logarithmic time.
type ranking [waiting + 1]*originHeap

func newRanking(origins *compact.Column[origin]) ranking {
	return ranking{chosen: {all: origins, side: chosen}, waiting: {all: origins, side: waiting}}
}

// add inserts an origin on either side. fit then moves it to the right one.
func (r ranking) add(o *origin) {
	if r[waiting].Len() == 0 {
		heap.Push(r[chosen], o)
	} else {
		heap.Push(r[waiting], o)
	}
}

func (r ranking) remove(o *origin) {
	if o.side != 0 {
		heap.Remove(r[o.side], int(o.slot))
	}
}

// fit chooses the largest origins, as many as there is room for, and calls moved for
// each origin that changes sides.
func (r ranking) fit(room int, moved func(*origin)) {
	move := func(from, to side) {
		moved(r[from].at(0))
		heap.Push(r[to], heap.Pop(r[from]))
	}
	for {
		switch in, out := r[chosen].Len(), r[waiting].Len(); {
		case in > room:
			move(chosen, waiting)
		case out > 0 && (in < room || in > 0 && r[waiting].ranks[0].size > r[chosen].ranks[0].size):
			move(waiting, chosen)
		default:
			return
		}
	}
}

// rank is an origin in a heap. The upper half of size is its number of prefixes. The
// lower half is its inverted AS number, so the lower AS wins a tie.
type rank struct {
	size uint64
	id   uint32
}

type originHeap struct {
	all   *compact.Column[origin]
	ranks []rank
	side  side
}

func (h *originHeap) at(i int) *origin { return h.all.At(h.ranks[i].id) }
func (h *originHeap) Len() int         { return len(h.ranks) }

func (h *originHeap) Less(i, j int) bool {
	return (h.ranks[i].size < h.ranks[j].size) == (h.side == chosen)
}

func (h *originHeap) Swap(i, j int) {
	h.ranks[i], h.ranks[j] = h.ranks[j], h.ranks[i]
	h.at(i).slot, h.at(j).slot = int32(i), int32(j)
}

func (h *originHeap) Push(x any) {
	o, _ := x.(*origin)
	o.side, o.slot = h.side, int32(len(h.ranks))
	h.ranks = append(h.ranks, rank{uint64(o.prefixes)<<32 | uint64(^o.asn), o.id})
}

func (h *originHeap) Pop() any {
	last := len(h.ranks) - 1
	o := h.at(last)
	h.ranks, o.side = h.ranks[:last], 0
	return o
}

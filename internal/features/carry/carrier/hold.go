package carrier

import (
	"cmp"
	"encoding/hex"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/features/carry/note"
)

// The bounds on each architecture's held frames. One name may take half, so that
// a stream that nobody wants leaves room for the frames that join a group.
const (
	maxHeld      = 8192
	maxHeldBytes = 16 << 20
)

// missesInNote keeps a note short, since heartbeats wait behind it.
const missesInNote = 64

// label is a name in its architecture.
type label struct {
	architecture *architecture
	name         string
}

// heldFrame is a frame from an edge port.
type heldFrame struct {
	label
	data    []byte
	port    int
	follows bool
	at      time.Time
	number  uint64
}

type load struct{ frames, bytes int }

// hold keeps the frames whose names are unknown, in the order that they came.
type hold struct {
	frames []heldFrame
	last   uint64
	// loads has each name's, and each architecture's under the empty name.
	loads map[label]load
}

func (h *hold) add(f heldFrame) bool {
	all, own := h.loads[label{architecture: f.architecture}], h.loads[f.label]
	if all.frames == maxHeld || all.bytes+len(f.data) > maxHeldBytes || own.frames == maxHeld/2 || own.bytes+len(f.data) > maxHeldBytes/2 {
		return false
	}
	h.last++
	f.number = h.last
	h.frames = append(h.frames, f)
	h.weigh(f, 1)
	return true
}

func (h *hold) weigh(f heldFrame, sign int) {
	for _, key := range []label{f.label, {architecture: f.architecture}} {
		l := h.loads[key]
		if h.loads[key] = (load{l.frames + sign, l.bytes + sign*len(f.data)}); l.frames+sign == 0 {
			delete(h.loads, key)
		}
	}
}

// release offers each frame in turn, and lets go of those that are taken.
func (h *hold) release(take func(heldFrame) bool) {
	kept := h.frames[:0]
	for _, f := range h.frames {
		if take(f) {
			h.weigh(f, -1)
		} else {
			kept = append(kept, f)
		}
	}
	clear(h.frames[len(kept):])
	h.frames = kept
}

// after returns the first few misses past a number.
func (h *hold) after(number uint64) (misses []note.Miss) {
	from, _ := slices.BinarySearchFunc(h.frames, number+1, func(f heldFrame, n uint64) int { return cmp.Compare(f.number, n) })
	for _, f := range h.frames[from:] {
		if len(misses) == missesInNote {
			break
		}
		if !f.follows {
			misses = append(misses, note.Miss{Number: f.number, Architecture: f.architecture.Name, Name: hex.EncodeToString([]byte(f.name)), Frame: f.data})
		}
	}
	return misses
}

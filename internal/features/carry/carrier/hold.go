package carrier

import (
	"cmp"
	"encoding/hex"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/features/carry/message"
)

// The bounds on each architecture's held frames. One name may take half, so that
// a stream that nobody wants leaves room for the frames that join a group.
const (
	maxHeld      = 8192
	maxHeldBytes = 16 << 20
)

// missesPerMessage keeps a message short, since heartbeats wait behind it.
const missesPerMessage = 64

// qualifiedName is a name together with its architecture.
type qualifiedName struct {
	architecture *architecture
	name         string
}

// heldFrame is a frame from an edge port.
type heldFrame struct {
	qualifiedName
	data    []byte
	port    int
	follows bool
	at      time.Time
	number  uint64
}

type usage struct{ frames, bytes int }

// hold keeps the frames whose names are unknown, in the order that they came.
type hold struct {
	frames []heldFrame
	last   uint64
	// usage holds the usage of each name. An architecture's total is under the
	// empty name.
	usage map[qualifiedName]usage
}

func (h *hold) add(f heldFrame) bool {
	all, own := h.usage[qualifiedName{architecture: f.architecture}], h.usage[f.qualifiedName]
	if all.frames == maxHeld || all.bytes+len(f.data) > maxHeldBytes || own.frames == maxHeld/2 || own.bytes+len(f.data) > maxHeldBytes/2 {
		return false
	}
	h.last++
	f.number = h.last
	h.frames = append(h.frames, f)
	h.account(f, 1)
	return true
}

func (h *hold) account(f heldFrame, sign int) {
	for _, key := range []qualifiedName{f.qualifiedName, {architecture: f.architecture}} {
		l := h.usage[key]
		h.usage[key] = (usage{l.frames + sign, l.bytes + sign*len(f.data)})
		if l.frames+sign == 0 {
			delete(h.usage, key)
		}
	}
}

// release calls take for each frame in order, and removes those that it takes.
func (h *hold) release(take func(heldFrame) bool) {
	kept := h.frames[:0]
	for _, f := range h.frames {
		if take(f) {
			h.account(f, -1)
		} else {
			kept = append(kept, f)
		}
	}
	clear(h.frames[len(kept):])
	h.frames = kept
}

// after returns one message's worth of the misses that follow a frame number.
func (h *hold) after(number uint64) (misses []message.Miss) {
	from, _ := slices.BinarySearchFunc(h.frames, number+1, func(f heldFrame, n uint64) int { return cmp.Compare(f.number, n) })
	for _, f := range h.frames[from:] {
		if len(misses) == missesPerMessage {
			break
		}
		if !f.follows {
			misses = append(misses, message.Miss{Number: f.number, Architecture: f.architecture.Name, Name: hex.EncodeToString([]byte(f.name)), Frame: f.data})
		}
	}
	return misses
}

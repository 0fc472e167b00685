package paths

import "math/bits"

// history is the outcomes of the last 64 checks.
type history struct {
	lost  uint64
	count int
}

func (h *history) add(answered bool) {
	h.lost <<= 1
	if !answered {
		h.lost |= 1
	}
	h.count = min(h.count+1, 64)
}

// loss returns the share that was lost, from 0 to 1.
func (h *history) loss() float64 {
	return float64(bits.OnesCount64(h.lost)) / float64(max(h.count, 1))
}

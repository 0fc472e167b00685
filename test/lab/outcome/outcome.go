// Package outcome says what became of a stream of numbered packets: what was
// lost, for how long, and where the rest came out.
package outcome

import (
	"fmt"
	"net/netip"
	"time"
)

// Packet is the fate of one numbered packet.
type Packet struct {
	To   netip.Addr
	Sent time.Time
	// At is the node that received it, or empty if it was lost.
	At string
}

// Report is the outcome of a stream.
type Report struct {
	Sent, Lost, Duplicates int
	Packets                []Packet
}

// stay is a run of one destination's packets that came out at one node.
type stay struct {
	at          string
	first, last time.Time
}

func (r Report) stays(to netip.Addr) (stays []stay) {
	for _, p := range r.Packets {
		if p.To != to || p.At == "" {
			continue
		}
		if stays == nil || stays[len(stays)-1].at != p.At {
			stays = append(stays, stay{at: p.At, first: p.Sent})
		}
		stays[len(stays)-1].last = p.Sent
	}
	return stays
}

// Path returns the nodes where a destination's packets came out, in the order
// of sending, without immediate repeats.
func (r Report) Path(to netip.Addr) (path []string) {
	for _, s := range r.stays(to) {
		path = append(path, s.at)
	}
	return path
}

// handover is how long packets may fall back to their old exit in a move.
const handover = 100 * time.Millisecond

// Took reports whether a destination's packets came out at these nodes in turn.
// Boxes learn of a move one after another, so a few packets may still take the
// old exit after the first has taken the new one.
func (r Report) Took(to netip.Addr, path ...string) bool { return follows(r.stays(to), "", path) }

func follows(stays []stay, old string, path []string) bool {
	if len(stays) == 0 || len(path) == 0 {
		return len(stays) == len(path)
	}
	if stays[0].at != path[0] {
		return false
	}
	fellBack := len(stays) > 2 && stays[1].at == old && stays[2].first.Sub(stays[0].last) < handover
	return follows(stays[1:], path[0], path[1:]) || fellBack && follows(stays[2:], old, path)
}

// Outage returns the longest time from a lost packet to the next one to that
// destination that arrived, or to the end of the stream.
func (r Report) Outage() time.Duration {
	var longest time.Duration
	since := map[netip.Addr]time.Time{}
	for _, p := range r.Packets {
		start, out := since[p.To]
		switch {
		case out:
			longest = max(longest, p.Sent.Sub(start))
			if p.At != "" {
				delete(since, p.To)
			}
		case p.At == "":
			since[p.To] = p.Sent
		}
	}
	return longest
}

// FirstLost says which packet was the first to be lost, and when.
func (r Report) FirstLost() string {
	for _, p := range r.Packets {
		if p.At == "" {
			return fmt.Sprintf("the first was sent to %v at %s", p.To, p.Sent.Format(time.StampMilli))
		}
	}
	return "none is missing"
}

func (r Report) String() string {
	return fmt.Sprintf("%d of %d packets lost, %d duplicated, longest outage %v", r.Lost, r.Sent, r.Duplicates, r.Outage().Round(time.Millisecond))
}

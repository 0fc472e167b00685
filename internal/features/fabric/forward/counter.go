package forward

import (
	"sync/atomic"

	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
)

type counter int

// The BPF programs number theirs in the same way, up to dropNoPath.
const (
	relayed counter = iota
	labelled
	dropCutShort
	dropHopLimit
	dropNoKey
	dropNoPort
	dropPortDown
	dropTooBig
	dropNoPath

	dropFromEdge
	dropStray
	dropSendFailed
	dropQueueFull
	numCounters
)

var counterNames = [numCounters]string{
	// relayed counts frames that a relay forwarded.
	relayed: "relayed",
	// labelled counts frames that a box sent into the fabric.
	labelled: "labelled",
	// drop_label_cut_short counts frames that end inside their label.
	dropCutShort: "drop_label_cut_short",
	// drop_label_hop_limit counts frames whose hop limit ran out.
	dropHopLimit: "drop_label_hop_limit",
	// drop_label_no_key counts frames in the key format that reached a relay before it had a key.
	dropNoKey: "drop_label_no_key",
	// drop_label_no_port counts frames whose label names a port that the relay does not have.
	dropNoPort: "drop_label_no_port",
	// drop_label_port_down counts frames whose label names a port that is down.
	dropPortDown: "drop_label_port_down",
	// drop_label_too_big counts frames that exceed the MTU of the port that they should leave by.
	dropTooBig: "drop_label_too_big",
	// drop_label_no_path counts packets for a box that is cut off, or is in another slice.
	dropNoPath: "drop_label_no_path",
	// drop_label_from_edge counts labelled frames from an edge port, or from any other interface outside the
	// fabric.
	dropFromEdge: "drop_label_from_edge",
	// drop_label_stray counts frames that reached a box with stack entries left, or without an IP packet inside.
	dropStray: "drop_label_stray",
	// drop_label_send_failed counts frames that the portable datapath could not send.
	dropSendFailed: "drop_label_send_failed",
	// drop_label_queue_full counts frames that arrived faster than the portable datapath read them.
	dropQueueFull: "drop_label_queue_full",
}

var faultCounters = [...]counter{label.CutShort: dropCutShort, label.HopLimitSpent: dropHopLimit, label.NoKey: dropNoKey}

// tally is what the portable path has counted.
type tally struct {
	counters [numCounters]atomic.Uint64
	bytes    [label.MaxPorts + 1]atomic.Uint64
}

// drop is for a Handler to return.
func (t *tally) drop(why counter) ([]byte, int) {
	t.counters[why].Add(1)
	return nil, 0
}

// Totals is what both paths have counted since the daemon started.
type Totals struct {
	// Counters are by the names that status shows.
	Counters map[string]uint64
	// Bytes has what left by each port, by its number.
	Bytes [label.MaxPorts + 1]uint64
}

// Totals returns the counts so far.
func (p *plane) Totals() Totals {
	var t Totals
	var counters [numCounters]uint64
	for c := range counters {
		counters[c] = p.counters[c].Load()
	}
	for port := range t.Bytes {
		t.Bytes[port] = p.bytes[port].Load()
	}
	for _, s := range p.sockets {
		counters[dropQueueFull] += s.Dropped()
	}
	var cpus []relayTally
	if p.xdp != nil && p.xdp.tallies.Lookup(uint32(0), &cpus) == nil {
		for i := range cpus {
			for c, n := range cpus[i].Counters {
				counters[c] += n
			}
			for port, n := range &cpus[i].Bytes {
				t.Bytes[port] += n
			}
		}
	}
	t.Counters = make(map[string]uint64, numCounters)
	for c, n := range counters {
		t.Counters[counterNames[c]] = n
	}
	return t
}

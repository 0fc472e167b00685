package bgp

import (
	"time"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

const (
	// heartbeat is how often each end of a Link shows that it is alive.
	heartbeat = 250 * time.Millisecond
	// sendHoldTime ends a session whose neighbour reads nothing (RFC 9687).
	sendHoldTime = 8 * time.Minute
	// writeSize is how much is written before looking for an urgent note.
	writeSize = 64 << 10
)

// write sends until the session stops. It reports whether it stopped between
// messages, so that another may follow.
func (c *session) write() (whole bool) {
	s := c.speaker
	var keepalive <-chan time.Time
	interval := c.holdTime / 3
	if c.linked {
		interval = heartbeat
	}
	if interval > 0 {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		keepalive = ticker.C
	}
	w := writer{session: c}
	for w.err == nil {
		select {
		case <-c.ctx.Done():
			return true
		case <-keepalive:
			w.buf = appendMessage(w.buf, gobgp.BGP_MSG_KEEPALIVE)
		case <-c.wake:
			if c.askRefresh.Swap(false) {
				w.buf = appendMessage(w.buf, gobgp.BGP_MSG_ROUTE_REFRESH, []byte{0, gobgp.AFI_IP, 0, gobgp.SAFI_UNICAST})
			}
			// Notes and heartbeats do not wait for the RIB.
			w.flush()
			var out chunk
			if c.hasRoutes.Swap(false) && s.Do(c.ctx, func() { out = s.pull(c) }) == nil {
				w.send(out)
			}
		}
		w.flush()
	}
	c.stop(w.err)
	return false
}

type writer struct {
	*session
	buf []byte
	err error
}

func (w *writer) flush() {
	if w.ctx.Err() != nil {
		w.buf = w.buf[:0]
		return
	}
	if w.buf = w.appendNote(w.buf); len(w.buf) > 0 && w.err == nil {
		_ = w.conn.SetWriteDeadline(time.Now().Add(sendHoldTime))
		if w.ctx.Err() != nil {
			_ = w.conn.SetWriteDeadline(time.Now().Add(farewell))
		}
		_, w.err = w.conn.Write(w.buf)
	}
	w.buf = w.buf[:0]
}

func (c *session) appendNote(b []byte) []byte {
	p := c.note.Swap(nil)
	if p == nil {
		return b
	}
	const room = maxMessage - headerSize - 1
	note := *p
	for ; len(note) > room; note = note[room:] {
		b = appendMessage(b, msgNote, []byte{1}, note[:room])
	}
	return appendMessage(b, msgNote, []byte{0}, note)
}

// send packs the prefixes that share attributes. A box gets withdrawals last,
// so that a prefix whose paths change rank is never without one. The core gets
// them first, so that it never holds more than max_routes.
func (w *writer) send(out chunk) {
	n := w.neighbor.Load()
	internal := n.ASN == w.speaker.opts.ASN
	if n.Core {
		w.buf, out.withdrawn = appendUpdates(w.buf, nil, out.withdrawn, w.sendIDs), nil
	}
	var encoded []byte
	for _, run := range groupByAttrs(out.announced) {
		v := w.outgoing(n, run[0].attrs)
		if encoded = v.appendTo(encoded[:0], w.as4, internal); len(encoded) > maxAttributes && n.Box {
			// A box needs the route more than its decorations.
			v.communities, v.other, v.clusters, v.large = "", "", "", onlyMarks(v.large)
			encoded = v.appendTo(encoded[:0], w.as4, internal)
		}
		if len(encoded) > maxAttributes {
			encoded = encoded[:0] // RFC 4271 §9.2: what does not fit is not advertised.
		}
		if w.buf = appendUpdates(w.buf, encoded, run, w.sendIDs); len(w.buf) >= writeSize {
			w.flush()
		}
	}
	w.buf = appendUpdates(w.buf, nil, out.withdrawn, w.sendIDs)
	if out.endOfRIB {
		w.buf = appendEndOfRIB(w.buf)
	}
}

// groupByAttrs returns runs of changes with the same attributes, in the order
// in which each first appears.
func groupByAttrs(changes []change) [][]change {
	index := make(map[*attrs]int, len(changes)/4)
	group := make([]int, len(changes))
	var sizes []int
	for i, c := range changes {
		g, ok := index[c.attrs]
		if !ok {
			g, sizes = len(sizes), append(sizes, 0)
			index[c.attrs] = g
		}
		group[i] = g
		sizes[g]++
	}
	runs, all := make([][]change, len(sizes)), make([]change, len(changes))
	for g, size := range sizes {
		runs[g], all = all[:0:size], all[size:]
	}
	for i, c := range changes {
		runs[group[i]] = append(runs[group[i]], c)
	}
	return runs
}

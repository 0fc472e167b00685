package names

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/features/carry/message"
	"github.com/asnfwd/asnfwd/internal/wake"
)

// The bounds on recent misses. A watcher that falls further behind loses some.
const (
	maxRecent      = 16384
	maxRecentBytes = 32 << 20
)

// misses keeps each miss for as long as its box holds the frame, so that a
// controller that starts late, or is busy, still hears of the miss.
type misses struct {
	recent []miss
	bytes  int
	// past counts the misses that have been removed from recent.
	past     uint64
	taken    map[netip.Addr]message.Receipt
	watchers map[*watcher]bool
}

type miss struct {
	message.Miss
	box string
	at  time.Time
}

type watcher struct {
	architecture string
	// next is the place of the next miss to look at, counted as misses.past is.
	next uint64
	lost uint64
	wake chan struct{}
}

func (r *Registry) takeMisses(from netip.Addr, text []byte, now time.Time) error {
	var batch message.Misses
	if err := json.Unmarshal(text, &batch); err != nil {
		return err
	}
	m, receipt := &r.misses, r.misses.taken[from]
	if receipt.Token != batch.Token {
		receipt = message.Receipt{Token: batch.Token}
	}
	for _, one := range batch.Misses {
		if one.Number > receipt.Number {
			receipt.Number = one.Number
			m.recent, m.bytes = append(m.recent, miss{one, batch.Box, now}), m.bytes+len(one.Frame)
		}
	}
	m.taken[from] = receipt
	m.trim(now)
	r.out.Put(message.TopicMisses, from, channel.Encode(receipt))
	for w := range m.watchers {
		wake.Signal(w.wake)
	}
	return nil
}

// Expire forgets the misses whose frames are no longer held.
func (r *Registry) Expire(now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.misses.trim(now)
}

func (m *misses) trim(now time.Time) {
	for len(m.recent) > 0 && (len(m.recent) > maxRecent || m.bytes > maxRecentBytes || now.Sub(m.recent[0].at) > message.HoldTime) {
		for w := range m.watchers {
			if w.next == m.past {
				w.next++
				if w.architecture == m.recent[0].Architecture {
					w.lost++
				}
			}
		}
		m.bytes -= len(m.recent[0].Frame)
		m.recent[0] = miss{}
		m.recent, m.past = m.recent[1:], m.past+1
	}
}

// Watch calls each for every miss of an architecture, until ctx ends or each
// fails. It starts with the frames that are being held.
func (r *Registry) Watch(ctx context.Context, architecture string, each func(Miss) error) error {
	w := &watcher{architecture: architecture, wake: make(chan struct{}, 1)}
	r.mu.Lock()
	w.next, r.misses.watchers[w] = r.misses.past, true
	started := r.misses.past + uint64(len(r.misses.recent))
	r.mu.Unlock()
	defer func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.misses.watchers, w)
	}()
	for {
		if m, lost, found := r.nextMiss(w, started); found {
			if err := each(Miss{Name: m.Name, Box: m.box, Frame: hex.EncodeToString(m.Frame), Lost: lost}); err != nil {
				return err
			}
			continue
		}
		select {
		case <-w.wake:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// nextMiss returns a watcher's next miss. It skips a miss that is older than the
// watcher if the name has been added since.
func (r *Registry) nextMiss(w *watcher, started uint64) (m miss, lost uint64, found bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, m := range r.misses.recent[w.next-r.misses.past:] {
		w.next++
		if m.Architecture == w.architecture && (w.next > started || r.names[m.Architecture][m.Name] == nil) {
			lost, w.lost = w.lost, 0
			return m, lost, true
		}
	}
	return m, 0, false
}

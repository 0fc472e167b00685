// Package standalone runs a speaker on a goroutine of its own, for programs that
// have no loop: replays, tests, and users of the public package bgp.
package standalone

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
)

// ErrClosed is the answer of a loop that has been closed.
var ErrClosed = errors.New("the BGP speaker has stopped")

// Loop owns a speaker. Any goroutine may call its methods.
type Loop struct {
	speaker *speaker.Speaker
	calls   chan func()
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
}

// New returns a loop that Start starts.
func New(s *speaker.Speaker) *Loop {
	l := &Loop{speaker: s, calls: make(chan func())}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	return l
}

// Start runs the speaker. After each step it calls take, which should collect the
// speaker's route changes and control messages. ticked says whether the speaker's
// timers have just run.
func (l *Loop) Start(take func(ticked bool)) {
	l.running.Go(func() {
		ticker := time.NewTicker(speaker.TickInterval)
		defer ticker.Stop()
		for s, due := l.speaker, true; l.ctx.Err() == nil; {
			due = s.News() || due
			if due {
				s.Tick(time.Now())
			}
			take(due)
			s.Send()
			due = false
			select {
			case e := <-s.Urgent():
				s.Handle(e)
			case e := <-s.Ordered():
				s.Handle(e)
			case <-s.Busy():
				s.Work()
			case f := <-l.calls:
				f()
			case <-ticker.C:
				due = true
			case <-l.ctx.Done():
			}
		}
	})
}

// Do runs f on the loop's goroutine. It returns once f and the following call of take
// have finished.
func (l *Loop) Do(ctx context.Context, f func()) error {
	done := make(chan struct{})
	select {
	case l.calls <- func() { f(); close(done) }:
		<-done
	case <-l.ctx.Done():
		return ErrClosed
	case <-ctx.Done():
		return fmt.Errorf("waiting for the routing table: %w", ctx.Err())
	}
	select {
	case l.calls <- func() {}:
	case <-l.ctx.Done():
	}
	return nil
}

// Close stops the loop, and then closes the speaker with leaveRoutes.
func (l *Loop) Close(leaveRoutes bool) {
	l.cancel()
	l.running.Wait()
	l.speaker.Close(leaveRoutes)
}

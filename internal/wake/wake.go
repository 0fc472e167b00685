// Package wake lets one goroutine tell another that there is work, by a channel
// with a buffer of one.
package wake

import (
	"context"
	"time"
)

// Signal never blocks. Signals that have not been received yet count as one.
func Signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Sleep waits for a time, a signal on c or the end of ctx, and reports whether ctx
// is still live. c may be nil.
func Sleep(ctx context.Context, d time.Duration, c <-chan struct{}) bool {
	select {
	case <-ctx.Done():
	case <-c:
	case <-time.After(d):
	}
	return ctx.Err() == nil
}

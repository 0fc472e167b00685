package component

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"net/netip"
	"sync"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/box"
	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/health"
	"github.com/asnfwd/asnfwd/internal/routeserver/traffic"
)

// Host is the daemon as a component sees it. The fields that are not marked
// otherwise belong to the loop.
type Host struct {
	// Config is the configuration in force.
	Config *config.Config

	// Any goroutine may use these.
	Log *slog.Logger
	// Daemon answers the daemon's own commands.
	Daemon control.Daemon
	// Control has the routes of the control socket, and Web those of the `http` address.
	Control, Web *http.ServeMux
	// Do runs a function on the loop and waits for it. It fails while the daemon
	// starts or stops, and must not be called from the loop.
	Do func(context.Context, func()) error

	// These are set from Start on. RIBs and Tables have one for each address
	// family that is on, IPv4 first.
	Speaker *speaker.Speaker
	Channel *channel.Channel
	RIBs    []*rib.Table
	Tables  []*fib.Table
	// Judge decides the exits' state, and takes evidence about them.
	Judge *health.Judge
	// Traffic has what the daemon's box, or a route server's boxes, have forwarded.
	Traffic *traffic.Ledger

	// These are set from Started on, if the daemon has a box.
	Box      *box.Box
	Datapath *datapath.Datapath

	routeListeners []func(fib.Route)
	tasks          tasks
	set            *Set
}

// tasks are the goroutines of Host.Go.
type tasks struct {
	ctx     context.Context
	cancel  context.CancelFunc
	started chan struct{}
	running sync.WaitGroup
}

// Go runs f on a goroutine of its own once the daemon has started. The daemon
// ends the context and waits for f before it sends Stop.
func (h *Host) Go(f func(context.Context)) {
	h.tasks.running.Go(func() {
		select {
		case <-h.tasks.started:
			f(h.tasks.ctx)
		case <-h.tasks.ctx.Done():
		}
	})
}

// Watch runs f on the loop after each signal. It is how a component's own
// goroutines get the loop's attention.
func (h *Host) Watch(signals <-chan struct{}, f func()) {
	h.Go(func(ctx context.Context) {
		for {
			select {
			case <-signals:
				_ = h.Do(ctx, f) // It fails only when the daemon stops.
			case <-ctx.Done():
				return
			}
		}
	})
}

// TableOf returns the table of an address's family, or nil if that family is off.
func (h *Host) TableOf(address netip.Addr) *fib.Table {
	for _, table := range h.Tables {
		if table.Range().Serves(address) {
			return table
		}
	}
	return nil
}

// OnRoute has f called with each route, just after a table has taken it. It is no
// event because a full table is a million calls, which most features do not want.
func (h *Host) OnRoute(f func(fib.Route)) { h.routeListeners = append(h.routeListeners, f) }

// Filtered puts that question to every component. It belongs to the loop.
func (h *Host) Filtered() []netip.Prefix {
	var answer Filtered
	h.set.Notify(&answer)
	return answer.To
}

// Ask puts a question to every component. It must not be called from the loop.
func (h *Host) Ask(ctx context.Context, question Event) error {
	err := h.Do(ctx, func() { h.set.Notify(question) })
	if q, ok := question.(interface{ finish() }); ok && err == nil {
		q.finish()
	}
	return err
}

// OnLoop returns a function that runs answer on the loop, for control.Answer.
func OnLoop[Q, R any](h *Host, answer func(Q) (R, error)) func(context.Context, Q) (R, error) {
	return func(ctx context.Context, request Q) (result R, err error) {
		failed := h.Do(ctx, func() { result, err = answer(request) })
		return result, cmp.Or(failed, err)
	}
}

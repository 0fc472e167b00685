// Package metrics serves /metrics, /healthz and /readyz. Nothing here changes
// the daemon's state.
package metrics

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/control"
)

const (
	// askTimeout is below the ten seconds that Prometheus gives a scrape.
	askTimeout = 8 * time.Second
	maxScrapes = 4
)

// Ask puts a question to the daemon's features.
type Ask func(context.Context, component.Event) error

// Listen serves d's state on a TCP address, beside the routes that mux has already.
func Listen(addr string, mux *http.ServeMux, d control.Daemon, features Ask) (*control.Server, error) {
	listener, err := net.Listen("tcp", addr)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("http: %s is in use; stop what listens there, or choose another port", addr)
	}
	if err != nil {
		return nil, fmt.Errorf("http: %w; use an address of this machine and a port above 1023", err)
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{d, features}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}))
	mux.Handle("GET /healthz", probe(d, false))
	mux.Handle("GET /readyz", probe(d, true))
	return control.Serve(listener, mux), nil
}

// probe asks the daemon itself, so that one that hangs is not called healthy.
func probe(d control.Daemon, needReady bool) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), askTimeout)
		defer cancel()
		status, err := d.Status(ctx)
		switch {
		case err != nil:
			http.Error(w, "not answering: "+err.Error(), http.StatusServiceUnavailable)
		case needReady && !status.Ready:
			http.Error(w, "not ready: "+status.Waiting, http.StatusServiceUnavailable)
		default:
			fmt.Fprintln(w, "ok")
		}
	}
}

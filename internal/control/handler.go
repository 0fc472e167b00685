package control

import (
	"context"
	"encoding/json"
	"net/http"
	"net/netip"
)

// The paths carry the protocol's version, so that a command and a daemon that
// cannot understand each other find out.
const (
	statusPath = "/v1/status"
	lookupPath = "/v1/lookup"
	routesPath = "/v1/routes"
	resetPath  = "/v1/reset"
	exitsPath  = "/v1/exits"
	steerPath  = "/v1/steer"
	topPath    = "/v1/top"
)

// line is one line of a reply: any number of results, then an error or Done.
// A reply without either was cut short.
type line[T any] struct {
	Result *T     `json:"result,omitempty"`
	Error  string `json:"error,omitempty"`
	Done   bool   `json:"done,omitempty"`
}

// None is a request or a result with no content.
type None struct{}

// NewMux returns the routes of the control socket. Features add theirs with
// Answer and Stream.
func NewMux(d Daemon) *http.ServeMux {
	mux := http.NewServeMux()
	Answer(mux, statusPath, func(ctx context.Context, _ None) (Status, error) { return d.Status(ctx) })
	Answer(mux, lookupPath, d.Lookup)
	Stream(mux, routesPath, d.Routes)
	Answer(mux, resetPath, func(ctx context.Context, a netip.Addr) (None, error) { return None{}, d.ResetNeighbor(ctx, a) })
	Answer(mux, exitsPath, func(ctx context.Context, _ None) ([]Exit, error) { return d.Exits(ctx) })
	Answer(mux, steerPath, d.Steer)
	Answer(mux, topPath, d.Top)
	return mux
}

// Answer adds a route whose reply is one result.
func Answer[Q, R any](mux *http.ServeMux, path string, ask func(context.Context, Q) (R, error)) {
	Stream(mux, path, func(ctx context.Context, req Q, each func(R) error) error {
		result, err := ask(ctx, req)
		if err != nil {
			return err
		}
		return each(result)
	})
}

// Stream adds a route whose reply is any number of results.
func Stream[Q, R any](mux *http.ServeMux, path string, ask func(context.Context, Q, func(R) error) error) {
	serve(mux, path, false, ask)
}

// Watch is Stream for results that come over time: each is sent at once.
func Watch[Q, R any](mux *http.ServeMux, path string, ask func(context.Context, Q, func(R) error) error) {
	serve(mux, path, true, ask)
}

func serve[Q, R any](mux *http.ServeMux, path string, flush bool, ask func(context.Context, Q, func(R) error) error) {
	mux.HandleFunc("POST "+path, func(w http.ResponseWriter, r *http.Request) {
		enc := json.NewEncoder(w)
		var req Q
		err := json.NewDecoder(r.Body).Decode(&req)
		if err == nil {
			err = ask(r.Context(), req, func(result R) error {
				if err := enc.Encode(line[R]{Result: &result}); err != nil || !flush {
					return err
				}
				return http.NewResponseController(w).Flush()
			})
		}
		last := line[R]{Done: err == nil}
		if err != nil {
			last.Error = err.Error()
		}
		// If this fails the command has gone, and there is nobody to tell.
		_ = enc.Encode(last)
	})
}

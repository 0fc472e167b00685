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

const maxRequest = 1 << 16

// line is one line of a reply: any number of results, then an error or Done.
// A reply without either was cut short.
type line[T any] struct {
	Result *T     `json:"result,omitempty"`
	Error  string `json:"error,omitempty"`
	Done   bool   `json:"done,omitempty"`
}

type none struct{}

func newHandler(d Daemon) http.Handler {
	mux := http.NewServeMux()
	answer(mux, statusPath, func(ctx context.Context, _ none) (Status, error) { return d.Status(ctx) })
	answer(mux, lookupPath, d.Lookup)
	stream(mux, routesPath, d.Routes)
	answer(mux, resetPath, func(ctx context.Context, a netip.Addr) (none, error) { return none{}, d.ResetNeighbor(ctx, a) })
	answer(mux, exitsPath, func(ctx context.Context, _ none) ([]Exit, error) { return d.Exits(ctx) })
	answer(mux, steerPath, d.Steer)
	answer(mux, topPath, d.Top)
	serveFabric(mux, d)
	serveNames(mux, d)
	return mux
}

func answer[Q, R any](mux *http.ServeMux, path string, ask func(context.Context, Q) (R, error)) {
	stream(mux, path, func(ctx context.Context, req Q, each func(R) error) error {
		result, err := ask(ctx, req)
		if err != nil {
			return err
		}
		return each(result)
	})
}

func stream[Q, R any](mux *http.ServeMux, path string, ask func(context.Context, Q, func(R) error) error) {
	mux.HandleFunc("POST "+path, func(w http.ResponseWriter, r *http.Request) {
		enc := json.NewEncoder(w)
		var req Q
		err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequest)).Decode(&req)
		if err == nil {
			err = ask(r.Context(), req, func(result R) error { return enc.Encode(line[R]{Result: &result}) })
		}
		last := line[R]{Done: err == nil}
		if err != nil {
			last.Error = err.Error()
		}
		// If this fails the command has gone, and there is nobody to tell.
		_ = enc.Encode(last)
	})
}

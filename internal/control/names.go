package control

import (
	"context"
	"net/http"
)

// Names is a Daemon that maps the names of other architectures to boxes.
type Names interface {
	// EditName returns the name as it then stands.
	EditName(ctx context.Context, req NameRequest) (Name, error)
	// ListNames takes an empty architecture for all.
	ListNames(ctx context.Context, architecture string) ([]Name, error)
	// WatchNames calls each for every miss, until that fails or ctx ends.
	WatchNames(ctx context.Context, architecture string, each func(Miss) error) error
}

// Name is a key's bytes in hex, and the boxes that get its frames.
type Name struct {
	Architecture string   `json:"architecture"`
	Name         string   `json:"name"`
	Boxes        []string `json:"boxes"`
}

// NameRequest adds boxes to a name, or removes them. Removing none removes all.
type NameRequest struct {
	Architecture string   `json:"architecture"`
	Name         string   `json:"name"`
	Boxes        []string `json:"boxes"`
	Remove       bool     `json:"remove"`
}

// Miss is a frame that a box holds because it does not know the name.
type Miss struct {
	Name string `json:"name"`
	Box  string `json:"box"`
	// Frame is in hex, from the destination address on.
	Frame string `json:"frame"`
	// Lost counts the misses before this one that the watcher was too slow for.
	Lost uint64 `json:"lost,omitempty"`
}

const (
	namesEditPath  = "/v1/names/edit"
	namesListPath  = "/v1/names/list"
	namesWatchPath = "/v1/names/watch"
)

func serveNames(mux *http.ServeMux, d Daemon) {
	n, ok := d.(Names)
	if !ok {
		return
	}
	answer(mux, namesEditPath, n.EditName)
	answer(mux, namesListPath, n.ListNames)
	live := http.NewServeMux()
	stream(live, namesWatchPath, func(ctx context.Context, architecture string, each func(Miss) error) error {
		// An empty miss starts the reply, which a client waits for only so long.
		if err := each(Miss{}); err != nil {
			return err
		}
		return n.WatchNames(ctx, architecture, each)
	})
	mux.HandleFunc(namesWatchPath, func(w http.ResponseWriter, r *http.Request) { live.ServeHTTP(unbuffered{w}, r) })
}

type unbuffered struct{ http.ResponseWriter }

func (w unbuffered) Write(p []byte) (int, error) {
	n, err := w.ResponseWriter.Write(p)
	if err == nil {
		err = http.NewResponseController(w.ResponseWriter).Flush()
	}
	return n, err
}

// EditName implements Names.
func (c *Client) EditName(ctx context.Context, req NameRequest) (Name, error) {
	return call[Name](ctx, c, namesEditPath, req)
}

// ListNames implements Names.
func (c *Client) ListNames(ctx context.Context, architecture string) ([]Name, error) {
	return call[[]Name](ctx, c, namesListPath, architecture)
}

// WatchNames implements Names.
func (c *Client) WatchNames(ctx context.Context, architecture string, each func(Miss) error) error {
	return receive(ctx, c, namesWatchPath, architecture, func(m Miss) error {
		if m.Name == "" {
			return nil
		}
		return each(m)
	})
}

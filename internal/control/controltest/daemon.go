// Package controltest has a daemon with set answers, for testing what stands
// between a daemon and its operator.
package controltest

import (
	"context"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/asnfwd/asnfwd/internal/control"
)

// Daemon answers with its fields, and records the last request.
type Daemon struct {
	State    control.Status
	Answer   control.Lookup
	Table    []control.Route
	AllExits []control.Exit
	Result   control.SteerResult
	Busiest  control.Top
	// Err is returned by every call, after Table has been listed.
	Err error

	mu   sync.Mutex
	last any
}

// SocketPath returns a path for a socket, in a directory that is not made yet.
// A test's own directory may have a name too long for that.
func SocketPath(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "control")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	return filepath.Join(dir, "run", "control.sock")
}

// Serve serves d until the test ends, and returns the socket's path.
func Serve(t testing.TB, d control.Daemon) string {
	t.Helper()
	path := SocketPath(t)
	server, err := control.Listen(path, control.NewMux(d))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { server.Close() })
	return path
}

// LastRequest returns the argument of the latest call that had one.
func (d *Daemon) LastRequest() any {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.last
}

func (d *Daemon) record(request any) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.last = request
	return d.Err
}

// Status implements control.Daemon.
func (d *Daemon) Status(context.Context) (control.Status, error) { return d.State, d.Err }

// Exits implements control.Daemon.
func (d *Daemon) Exits(context.Context) ([]control.Exit, error) { return d.AllExits, d.Err }

// Lookup implements control.Daemon.
func (d *Daemon) Lookup(_ context.Context, a netip.Addr) (control.Lookup, error) {
	return d.Answer, d.record(a)
}

// Routes implements control.Daemon.
func (d *Daemon) Routes(_ context.Context, req control.RoutesRequest, each func(control.Route) error) error {
	for _, r := range d.Table {
		if err := each(r); err != nil {
			return err
		}
	}
	return d.record(req)
}

// ResetNeighbor implements control.Daemon.
func (d *Daemon) ResetNeighbor(_ context.Context, a netip.Addr) error { return d.record(a) }

// Steer implements control.Daemon.
func (d *Daemon) Steer(_ context.Context, req control.SteerRequest) (control.SteerResult, error) {
	return d.Result, d.record(req)
}

// Top implements control.Daemon.
func (d *Daemon) Top(_ context.Context, req control.TopRequest) (control.Top, error) {
	return d.Busiest, d.record(req)
}

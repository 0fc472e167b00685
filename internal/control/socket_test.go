package control_test

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/control/controltest"
)

func wantError(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want an error with %q", err, words)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestOnlyTheOwnerMayOpenTheSocket(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0))
	info, err := os.Stat(controltest.Serve(t, new(controltest.Daemon)))
	must(t, err)
	if info.Mode().Perm() != 0o600 {
		t.Errorf("mode %v", info.Mode())
	}
}

func TestALiveSocketIsRefusedAndKeepsWorking(t *testing.T) {
	path := controltest.Serve(t, new(controltest.Daemon))
	_, err := control.Listen(path, control.NewMux(new(controltest.Daemon)))
	wantError(t, err, "already running on "+path)
	_, err = control.NewClient(path).Status(t.Context())
	must(t, err)
}

func TestAStaleSocketIsReplacedAndCloseRemovesOurs(t *testing.T) {
	path := controltest.SocketPath(t)
	must(t, os.Mkdir(filepath.Dir(path), 0o700))
	dead, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	must(t, err)
	dead.SetUnlinkOnClose(false)
	must(t, dead.Close())
	_, err = control.NewClient(path).Status(t.Context())
	wantError(t, err, "no daemon is running")

	server, err := control.Listen(path, control.NewMux(new(controltest.Daemon)))
	must(t, err)
	_, err = control.NewClient(path).Status(t.Context())
	must(t, err)
	must(t, server.Close())
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("after Close: %v", err)
	}
}

func TestAFileInTheSocketsPlaceIsKept(t *testing.T) {
	path := filepath.Join(t.TempDir(), "notes")
	must(t, os.WriteFile(path, []byte("keep"), 0o600))
	_, err := control.Listen(path, control.NewMux(new(controltest.Daemon)))
	wantError(t, err, "is not a socket")
	text, _ := os.ReadFile(path)
	if string(text) != "keep" {
		t.Errorf("the file holds %q", text)
	}
}

// endless lists routes until it is stopped.
type endless struct {
	controltest.Daemon
	returned atomic.Bool
}

func (d *endless) Routes(_ context.Context, _ control.RoutesRequest, each func(control.Route) error) error {
	defer d.returned.Store(true)
	for {
		if err := each(control.Route{}); err != nil {
			return err
		}
	}
}

func TestCloseEndsAListingAndTheClientKnowsItWasCut(t *testing.T) {
	path, d := controltest.SocketPath(t), new(endless)
	server, err := control.Listen(path, control.NewMux(d))
	must(t, err)
	closed := false
	err = control.NewClient(path).Routes(t.Context(), control.RoutesRequest{}, func(control.Route) error {
		if !closed {
			closed = true
			must(t, server.Close())
			if !d.returned.Load() {
				t.Error("Close returned while the daemon was still being called")
			}
		}
		return nil
	})
	wantError(t, err, "no complete answer")
}

package lab

import (
	"errors"
	"os/exec"
	"path/filepath"
	"sync"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab/sandbox"
)

// lacksCommit is how test/release/build ends in a checkout without history.
const lacksCommit = 3

var buildReleased = sync.OnceValue(func() error {
	_, err := sandbox.Output(exec.Command("sh", filepath.Join(need.Checkout(), "test/release/build")))
	return err
})

// ReleasedBinary returns the path of asnfwd as it was last released.
func ReleasedBinary(t need.T) string {
	t.Helper()
	return released(t, "asnfwd")
}

// ReleasedSource returns the directory with that release's files.
func ReleasedSource(t need.T) string {
	t.Helper()
	return released(t, "source")
}

func released(t need.T, name string) string {
	t.Helper()
	err := buildReleased()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() == lacksCommit {
		need.Missing(t, "the released commit: "+err.Error())
	} else if err != nil {
		t.Fatalf("building the released asnfwd: %v", err)
	}
	return filepath.Join(need.Checkout(), "bin/released", name)
}

// UseReleased makes the daemons that these nodes get from now on the last release.
func (l *Lab) UseReleased(nodes ...string) { l.released = nodes }

// UseBinary makes the daemon, from its next start, and the commands that talk
// to it, from now on, run another build.
func (d *Daemon) UseBinary(path string) *Daemon {
	d.binary = path
	return d
}

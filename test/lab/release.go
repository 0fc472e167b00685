package lab

import (
	"errors"
	"os/exec"
	"path/filepath"
	"sync"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab/sandbox"
)

// Release is a released version of asnfwd, named by its commit.
type Release string

// The releases that this checkout must stay compatible with.
const (
	// FirstRelease has IPv4 only, and no exit sets, fabric, carried frames or RPKI.
	FirstRelease  Release = "a20a168"
	SecondRelease Release = "1687b78"
)

// Releases lists every release, oldest first.
var Releases = []Release{FirstRelease, SecondRelease}

// exitCommitMissing is the exit status of test/release/build in a checkout
// without history.
const exitCommitMissing = 3

var buildReleases = sync.OnceValue(func() error {
	_, err := sandbox.Output(exec.Command("sh", filepath.Join(need.Checkout(), "test/release/build")))
	return err
})

// Binary returns the path of the release's asnfwd.
func (r Release) Binary(t need.T) string {
	t.Helper()
	return r.path(t, "asnfwd")
}

// Source returns the directory with the release's source tree.
func (r Release) Source(t need.T) string {
	t.Helper()
	return r.path(t, "source")
}

func (r Release) path(t need.T, name string) string {
	t.Helper()
	err := buildReleases()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() == exitCommitMissing {
		need.Missing(t, "the released commits: "+err.Error())
	} else if err != nil {
		t.Fatalf("building the released versions of asnfwd: %v", err)
	}
	return filepath.Join(need.Checkout(), "bin/releases", string(r), name)
}

// UseRelease makes the daemons that are created on these nodes from now on run a release.
func (l *Lab) UseRelease(r Release, nodes ...string) {
	if l.releases == nil {
		l.releases = map[string]Release{}
	}
	for _, node := range nodes {
		l.releases[node] = r
	}
}

// UseBinary makes the daemon run another build from its next start. The commands
// that talk to the daemon use that build at once.
func (d *Daemon) UseBinary(path string) *Daemon {
	d.binary = path
	return d
}

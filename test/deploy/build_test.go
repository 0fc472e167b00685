package deploy

import (
	"context"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

const (
	commandTimeout = 10 * time.Minute
	version        = "1.2.3"
	nodeImage      = "asnfwd-lab-node"
)

var (
	// scratch holds what the tests build once and share.
	scratch string
	// project names this run's containers, and the labels find them.
	project      = fmt.Sprint("asnfwd-test-", os.Getpid())
	projectLabel = "com.docker.compose.project=" + project
	guideLabel   = "asnfwd.guide=" + project
)

// janitor waits for its input to close, which a timeout or kill -9 of the tests
// does too, and then removes what they left.
const janitor = `trap '' INT TERM HUP; read -r _
for label; do docker ps -aq --filter "label=$label" | xargs -r docker rm --force; done
rm -rf "$0"`

func TestMain(m *testing.M) {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	var err error
	scratch, err = os.MkdirTemp("", "asnfwd-deploy")
	check(err)
	cmd := exec.Command("sh", "-c", janitor, scratch, projectLabel, guideLabel)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	leash, err := cmd.StdinPipe()
	check(err)
	check(cmd.Start())
	m.Run()
	check(leash.Close())
	check(cmd.Wait())
}

// try runs a command in the checkout and returns all that it printed.
func try(args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), commandTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Dir = need.Checkout()
	cmd.WaitDelay = time.Second
	// The variables of the make that runs the tests are not ours.
	cmd.Env = append(os.Environ(), "MAKEFLAGS=", "COMPOSE_PROJECT_NAME="+project)
	out, err := cmd.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s", strings.Join(args, " "), err, out)
	}
	return string(out), err
}

func run(t *testing.T, args ...string) string {
	t.Helper()
	out, err := try(args...)
	must(t, err)
	return out
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// needDocker also needs a kernel on which `auto` takes XDP for a container's veth.
func needDocker(t *testing.T) {
	t.Helper()
	need.Linux(t, 6, 3)
	need.Lab(t)
	need.Program(t, "docker")
	need.Program(t, "nsenter")
	if _, err := try("docker", "version"); err != nil {
		need.Missing(t, "a running Docker engine")
	}
}

// clone is a clone of the checkout from a git URL, with the changes that are
// not committed yet laid over it. Everything is built there, so what git does
// not know of is missed, and the checkout gains no file of root's.
var clone = sync.OnceValues(func() (string, error) {
	dir := filepath.Join(scratch, "clone")
	_, err := try("bash", "-eo", "pipefail", "-c", `
		git() { command git -c 'safe.directory=*' "$@"; }
		git clone -q --upload-pack "git -c 'safe.directory=*' upload-pack" "file://$PWD" "$0"
		git diff HEAD --binary | git -C "$0" apply --allow-empty
		git ls-files -z --others --exclude-standard | xargs -0r cp --parents -t "$0"`, dir)
	return dir, err
})

func makeInClone(args ...string) error {
	dir, err := clone()
	if err == nil {
		_, err = try(append([]string{"make", "-C", dir, "VERSION=" + version, "IMAGE=asnfwd-test"}, args...)...)
	}
	return err
}

func madeOnce(args ...string) func() error {
	return sync.OnceValue(func() error { return makeInClone(args...) })
}

var (
	buildNodeImage = madeOnce("node-image")
	buildPackages  = madeOnce("dist", "ARCHS="+runtime.GOARCH)
)

// built runs builds side by side. On a new machine one waits for Debian's
// packages while the other compiles.
func built(t *testing.T, builds ...func() error) {
	t.Helper()
	errs := make([]error, len(builds))
	var wg sync.WaitGroup
	for i, build := range builds {
		wg.Go(func() { errs[i] = build() })
	}
	wg.Wait()
	for _, err := range errs {
		must(t, err)
	}
}

func packageFile(suffix string) string {
	return filepath.Join(scratch, "clone/dist", "asnfwd_"+version+"_"+suffix)
}

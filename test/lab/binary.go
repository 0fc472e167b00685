package lab

import (
	"os"
	"os/exec"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab/sandbox"
)

const raceSuffix = "-race"

var (
	plainBinary = sync.OnceValues(func() (string, error) { return build("asnfwd") })
	raceBinary  = sync.OnceValues(func() (string, error) { return build("asnfwd"+raceSuffix, "-race") })
)

// Binary returns the path of asnfwd, built from this checkout, with the race
// detector if the caller has it or ASNFWD_RACE is set.
func Binary(t need.T) string {
	t.Helper()
	plain := FastBinary(t) // which a daemon's commands use in any case
	if raceEnabled || os.Getenv("ASNFWD_RACE") != "" {
		return built(t, raceBinary)
	}
	return plain
}

// FastBinary is Binary without the race detector, for full tables.
func FastBinary(t need.T) string {
	t.Helper()
	return built(t, plainBinary)
}

// raceOptions change what the race detector costs, and not what it finds. It
// makes no pause at exit, and keeps its shadow of the memory in huge pages, which
// it clears in place: page faults are most of what a daemon's start costs.
const raceOptions = "atexit_sleep_ms=0 no_huge_pages_for_shadow=0 clear_shadow_mmap_threshold=1000000000"

func withRaceOptions(cmd *exec.Cmd) *exec.Cmd {
	cmd.Env = append(os.Environ(), "GORACE="+raceOptions)
	return cmd
}

func built(t need.T, binary func() (string, error)) string {
	t.Helper()
	path, err := binary()
	if err != nil {
		t.Fatalf("building asnfwd: %v", err)
	}
	return path
}

func build(name string, flags ...string) (string, error) {
	// The Makefile builds first, so that Go need not run under sudo.
	if dir := os.Getenv("ASNFWD_BIN"); dir != "" {
		return filepath.Join(dir, name), nil
	}
	root, err := os.Open(need.Checkout())
	if err != nil {
		return "", err
	}
	defer root.Close()
	// Test packages run side by side, and share the result.
	if err := unix.Flock(int(root.Fd()), unix.LOCK_EX); err != nil {
		return "", err
	}
	path := filepath.Join(root.Name(), "bin", name)
	cmd := exec.Command("go", append(append([]string{"build", "-buildvcs=false", "-o", path}, flags...), "./cmd/asnfwd")...)
	cmd.Dir = root.Name()
	_, err = sandbox.Output(cmd)
	return path, err
}

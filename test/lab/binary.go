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
	plain := FastBinary(t) // commands such as status use this one in any case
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

// quickExit turns off the race detector's one-second pause at exit.
func quickExit(cmd *exec.Cmd) *exec.Cmd {
	cmd.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0 "+os.Getenv("GORACE"))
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
	dir := os.Getenv("ASNFWD_BIN")
	if dir != "" {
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

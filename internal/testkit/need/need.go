// Package need lets a test state what it needs from the machine. Where that is
// missing the test is skipped, except under CI=true, where a skip would hide
// that nothing was tested, and so the test fails.
package need

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
)

// T is the part of testing.TB that this package uses.
type T interface {
	Helper()
	Skipf(format string, args ...any)
	Fatalf(format string, args ...any)
}

// Root needs the test to run as root.
func Root(t T) {
	t.Helper()
	if os.Geteuid() != 0 {
		Missing(t, "root: run it with `make test`")
	}
}

// Lab marks a test that builds a network or starts containers. `go test -short`,
// which `make check` runs, skips such tests.
func Lab(t T) {
	t.Helper()
	if testing.Testing() && testing.Short() {
		t.Skipf("needs a lab, and -short asks for none")
	}
	Root(t)
}

// Linux needs a kernel of at least some version.
func Linux(t T, major, minor int) {
	t.Helper()
	var have [2]int
	release, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	_, _ = fmt.Sscanf(string(release), "%d.%d", &have[0], &have[1])
	if slices.Compare(have[:], []int{major, minor}) < 0 {
		Missing(t, fmt.Sprintf("Linux %d.%d", major, minor))
	}
}

// Program needs a program, and returns its path. It also looks where Debian
// keeps daemons, which is not always on the PATH.
func Program(t T, name string) string {
	t.Helper()
	path, ok := Find(name)
	if !ok {
		Missing(t, "the program "+name+": `make test` installs it")
	}
	return path
}

// Find returns the path of a program, for callers that are not tests.
func Find(name string) (path string, ok bool) {
	for _, dir := range []string{"", "/usr/sbin", "/sbin", "/usr/lib/frr"} {
		if path, err := exec.LookPath(filepath.Join(dir, name)); err == nil {
			return path, true
		}
	}
	return "", false
}

// Shared needs a file of the directory "shared" beside the checkout, named as
// in "data/rrc06-2010.mrt.gz", and returns its absolute path.
func Shared(t T, name string) string {
	t.Helper()
	path, ok := FindShared(name)
	if !ok {
		Missing(t, "the file "+path)
	}
	return path
}

// FindShared is Shared for callers that can do without the file.
func FindShared(name string) (path string, ok bool) {
	path = filepath.Join(filepath.Dir(Checkout()), "shared", name)
	_, err := os.Stat(path)
	return path, err == nil
}

// Checkout returns the nearest directory with a go.mod, from the working
// directory upward, or the working directory if there is none.
func Checkout() string {
	start, _ := filepath.Abs(".")
	for dir := start; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
	}
	return start
}

// Missing ends a test that needs something else, such as a kernel feature.
func Missing(t T, what string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("needs %s (CI=true allows no skipping)", what)
	}
	t.Skipf("needs %s", what)
}

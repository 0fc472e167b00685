// Package lab builds sealed networks of namespaces for the demo, the tests and
// the benchmarks. No lab has a link or a route to the machine's own network.
//
// Methods end the test on failure, so call them from the test's goroutine;
// those that return an error are safe in any.
package lab

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

// T is the part of testing.TB that a lab uses. The demo has its own.
type T interface {
	need.T
	Logf(format string, args ...any)
	Errorf(format string, args ...any)
	Cleanup(func())
	Failed() bool
}

// Lab is one running topology.
type Lab struct {
	// Dir holds a directory for each node, and goes when the lab does.
	Dir string
	// Patience is how long a wait lasts before it fails the test.
	Patience time.Duration

	t       T
	name    string
	nodes   []*Node
	ifindex int
	port    int
	kept    bool
	fast    bool
	ipv6    bool
	// released names the nodes whose daemons start as the last release.
	released []string

	mu        sync.Mutex
	processes []*Process

	janitor *exec.Cmd
	leash   io.WriteCloser
}

// downScript removes the lab whose directory it is in. It goes by the lab's
// own namespaces, so it also finds what a daemon forked.
const downScript = `#!/bin/sh
script=$(readlink -f "$0")
dir=${script%/*}
each() {
	for path in /run/netns/"${dir##*/}"-*; do
		if [ -e "$path" ]; then echo "netns $1 ${path##*/}"; fi
	done | ip -force -batch -
}
for pid in $(each pids); do kill -9 "$pid" 2>/dev/null; done
each delete
rm -rf "$dir"
`

// New builds a topology. It is removed when the test ends, however that is.
func New(t T, topology Topology) *Lab {
	t.Helper()
	need.Root(t)
	need.Program(t, "ip")
	need.Program(t, "ethtool")
	// Not under TMPDIR: the path of a Unix socket must stay short.
	dir, err := os.MkdirTemp("/tmp", "asnfwd")
	if err != nil {
		t.Fatalf("lab: %v", err)
	}
	l := &Lab{Dir: dir, Patience: time.Minute, t: t, name: filepath.Base(dir), ifindex: 100, port: 20000}
	t.Cleanup(l.close)
	l.check(os.Chmod(dir, 0o755)) // routing daemons give up root
	l.startJanitor()
	l.ipv6 = topology.IPv6
	l.Add(topology)
	return l
}

// startJanitor leaves the removal to a process that waits for our end of a
// pipe to close, which also happens on Ctrl-C, a panic or kill -9.
func (l *Lab) startJanitor() {
	script := filepath.Join(l.Dir, "down")
	l.check(os.WriteFile(script, []byte(downScript), 0o755))
	janitor := exec.Command("sh", "-c", `trap '' INT TERM HUP; read -r keep || exec sh "$0"`, script)
	janitor.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	leash, err := janitor.StdinPipe()
	l.check(err)
	l.check(janitor.Start())
	l.janitor, l.leash = janitor, leash
}

// Keep leaves the lab running after the program ends, and returns the command
// that removes it.
func (l *Lab) Keep() (down string) {
	_, err := io.WriteString(l.leash, "keep\n")
	l.check(err)
	l.kept = true
	return "sh " + filepath.Join(l.Dir, "down")
}

func (l *Lab) close() {
	if l.janitor == nil {
		os.RemoveAll(l.Dir)
		return
	}
	if !l.kept {
		l.endProcesses()
	}
	for _, n := range l.nodes {
		n.close()
	}
	l.leash.Close()
	if err := l.janitor.Wait(); err != nil {
		l.t.Errorf("lab: removing %s: %v", l.Dir, err)
	}
}

func (l *Lab) endProcesses() {
	// Logs are read first, or they would end in what the killing causes.
	processes := l.started()
	outputs := make([]string, len(processes))
	for i, p := range processes {
		outputs[i] = p.Output()
		if p.crashed() {
			l.t.Errorf("%s ended by itself: %v", p.name, p.err)
		}
		if _, report, found := strings.Cut(outputs[i], "WARNING: DATA RACE"); found {
			l.t.Errorf("%s reported a data race:%.6000s", p.name, report)
		}
	}
	for i, p := range processes {
		p.Kill()
		if l.t.Failed() && outputs[i] != "" {
			l.t.Logf("output of %s:\n%s", p.name, lastLines(outputs[i], 40))
		}
	}
}

func (l *Lab) started() []*Process {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.processes
}

// lastLines shortens a log to its end, or to the start of a Go panic.
func lastLines(s string, n int) string {
	if i := strings.Index(s, "panic: "); i >= 0 {
		return fmt.Sprintf("%.4000s", s[i:])
	}
	lines := strings.Split(strings.TrimRight(s, "\n"), "\n")
	return strings.Join(lines[max(0, len(lines)-n):], "\n")
}

// Run runs a subtest, to which the lab reports its failures meanwhile.
func (l *Lab) Run(name string, f func(t *testing.T)) bool {
	parent := l.t
	defer func() { l.t = parent }()
	return parent.(*testing.T).Run(name, func(t *testing.T) {
		l.t = t
		f(t)
	})
}

// Wait calls condition until it returns nil. It fails the test with the last
// error once Patience has run out, or as soon as a daemon has crashed.
func (l *Lab) Wait(what string, condition func() error) {
	l.t.Helper()
	start := time.Now()
	for {
		err := condition()
		if err == nil {
			return
		}
		for _, p := range l.started() {
			if p.crashed() {
				l.t.Fatalf("waiting for %s: %s ended (%v):\n%s", what, p.name, p.err, lastLines(p.Output(), 10))
			}
		}
		waited := time.Since(start)
		if waited > l.Patience {
			l.t.Fatalf("waited %v for %s: %v", l.Patience, what, err)
		}
		time.Sleep(min(10*time.Millisecond+waited/8, time.Second))
	}
}

// Equal is a condition's way to compare: it returns nil, or both values.
func Equal[V comparable](got, want V) error {
	if got != want {
		return fmt.Errorf("got %v, want %v", got, want)
	}
	return nil
}

// EqualMaps is Equal for maps. It names the first few differences.
func EqualMaps[K, V comparable](got, want map[K]V) error {
	var differences []string
	for key, wanted := range want {
		if value, ok := got[key]; !ok {
			differences = append(differences, fmt.Sprintf("%v: missing, want %v", key, wanted))
		} else if value != wanted {
			differences = append(differences, fmt.Sprintf("%v: got %v, want %v", key, value, wanted))
		}
	}
	for key, value := range got {
		if _, ok := want[key]; !ok {
			differences = append(differences, fmt.Sprintf("%v: got %v, want none", key, value))
		}
	}
	if differences == nil {
		return nil
	}
	slices.Sort(differences)
	return fmt.Errorf("%d of %d differ:\n%s", len(differences), len(want), strings.Join(differences[:min(len(differences), 10)], "\n"))
}

func (l *Lab) check(err error) {
	l.t.Helper()
	if err != nil {
		l.t.Fatalf("lab: %v", err)
	}
}

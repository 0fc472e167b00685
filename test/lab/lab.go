// Package lab builds sealed networks of namespaces for the demo, the tests and
// the benchmarks. No lab has a link or a route to the machine's own network.
//
// Methods end the test on failure, so call them from the test's goroutine;
// those that return an error are safe in any.
package lab

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab/sandbox"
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
	sandbox *sandbox.Sandbox
	nodes   []*Node
	ifindex int
	port    int
	kept    bool
	fast    bool
	ipv6    bool
	routers Routers
	// releases has the nodes whose daemons run a release instead of this checkout.
	releases map[string]Release

	mu        sync.Mutex
	processes []*Process
}

// New builds a topology. It is removed when the test ends, however that is.
func New(t T, topology Topology) *Lab {
	t.Helper()
	need.Lab(t)
	need.Program(t, "ip")
	need.Program(t, "ethtool")
	box, err := sandbox.New()
	if err != nil {
		t.Fatalf("lab: %v", err)
	}
	l := &Lab{Dir: box.Dir, Patience: time.Minute, t: t, sandbox: box, ifindex: 100, port: 20000, ipv6: topology.IPv6, routers: defaultRouters()}
	t.Cleanup(l.close)
	l.Add(topology)
	return l
}

// Keep leaves the lab running after the program ends, and returns the command
// that removes it.
func (l *Lab) Keep() (down string) {
	down, err := l.sandbox.Keep()
	l.check(err)
	l.kept = true
	return down
}

func (l *Lab) close() {
	if !l.kept {
		l.endProcesses()
	}
	if err := l.sandbox.Close(); err != nil {
		l.t.Errorf("lab: %v", err)
	}
}

func (l *Lab) endProcesses() {
	// Read the logs first, so that they do not end in errors that the killing causes.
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
	i := strings.Index(s, "panic: ")
	if i >= 0 {
		return fmt.Sprintf("%.4000s", s[i:])
	}
	lines := strings.Split(strings.TrimRight(s, "\n"), "\n")
	return strings.Join(lines[max(0, len(lines)-n):], "\n")
}

// Run runs a subtest on this lab, and reports the lab's failures to it. It is for
// checks that leave the lab as it was; Scenarios gives each subtest a lab of its own.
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

// Equal returns nil if the values are equal, and otherwise an error that shows both.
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

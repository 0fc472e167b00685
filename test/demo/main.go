// Demo starts the standard lab on a routing table, and shows what the core
// holds and how packets cross it. `make demo` runs it, and `make demo-fabric`
// its other lab.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"sync/atomic"
	"syscall"
)

// otherDemos are shown instead of the usual one, each by the flag of its name. A
// feature's demo adds itself, so that its file can be deleted with the feature.
var otherDemos = map[string]otherDemo{}

type otherDemo struct {
	usage string
	run   func(r *runner, keep bool)
}

func main() {
	table := flag.String("table", "", "an MRT file; without one, a table is generated")
	keep := flag.Bool("keep", false, "leave the lab running")
	chosen := map[string]*bool{}
	for name, d := range otherDemos {
		chosen[name] = flag.Bool(name, false, d.usage)
	}
	flag.Parse()

	interrupted, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	r := &runner{interrupted: interrupted}
	show := func() { demo(r, *table, *keep) }
	for name, set := range chosen {
		if *set {
			show = func() { otherDemos[name].run(r, *keep) }
		}
	}
	r.run(show)
	if interrupted.Err() != nil {
		fmt.Fprintln(os.Stderr, "\nInterrupted. The lab is removed.")
		r.failed.Store(true)
	}
	stop()
	if r.failed.Load() {
		os.Exit(1)
	}
}

// runner takes the place of the testing.T that a lab expects.
type runner struct {
	interrupted context.Context
	cleanups    []func()
	cleaning    atomic.Bool
	failed      atomic.Bool
}

// run calls f and then the cleanups, each in a goroutine that Fatalf may end.
func (r *runner) run(f func()) {
	call := func(f func()) {
		done := make(chan struct{})
		go func() {
			defer close(done)
			f()
		}()
		<-done
	}
	call(f)
	r.cleaning.Store(true)
	for _, cleanup := range slices.Backward(r.cleanups) {
		call(cleanup)
	}
}

// Helper is called by every step of a lab, so this is where Ctrl-C stops one.
func (r *runner) Helper() {
	if r.interrupted.Err() != nil && !r.cleaning.Load() {
		runtime.Goexit()
	}
}

func (r *runner) Logf(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

func (r *runner) Errorf(format string, args ...any) {
	if r.interrupted.Err() == nil { // Ctrl-C also ends the command under way
		r.Logf("demo: "+format, args...)
		r.failed.Store(true)
	}
}

func (r *runner) Fatalf(format string, args ...any) {
	r.Errorf(format, args...)
	runtime.Goexit()
}

func (r *runner) Skipf(format string, args ...any) { r.Fatalf(format, args...) }
func (r *runner) Cleanup(f func())                 { r.cleanups = append(r.cleanups, f) }
func (r *runner) Failed() bool                     { return r.failed.Load() }

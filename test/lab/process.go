package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab/sandbox"
)

// Process is a program running in a node. Its output is shown if the test
// fails, and a data race that it reports fails the test.
type Process struct {
	lab  *Lab
	name string
	log  string
	cmd  *exec.Cmd
	done chan struct{}
	err  error
	// mustRun is set for a daemon until the test stops it. If it exits meanwhile, the test fails.
	mustRun atomic.Bool
}

// Start runs a program in the background, at most until the lab ends.
func (n *Node) Start(program string, args ...string) *Process {
	n.lab.t.Helper()
	return n.start(filepath.Base(program), sandbox.Command(need.Program(n.lab.t, program), args...), false)
}

func (n *Node) start(name string, cmd *exec.Cmd, mustRun bool, private ...string) *Process {
	l := n.lab
	l.t.Helper()
	log, err := os.CreateTemp(n.Dir, name+"-*.log")
	l.check(err)
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	l.check(n.Spawn(private, quickExit(cmd).Start))
	p := &Process{lab: l, name: name + " in " + n.Name, log: log.Name(), cmd: cmd, done: make(chan struct{})}
	p.mustRun.Store(mustRun)
	go func() {
		p.err = cmd.Wait()
		close(p.done)
	}()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.processes = append(l.processes, p)
	return p
}

// PID returns the process ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Running reports whether the process is still running.
func (p *Process) Running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

func (p *Process) crashed() bool { return p.mustRun.Load() && !p.Running() }

// Output returns all that the process has printed.
func (p *Process) Output() string {
	out, err := os.ReadFile(p.log)
	if err != nil {
		return err.Error()
	}
	return string(out)
}

// WaitOutput waits until the process has printed text.
func (p *Process) WaitOutput(text string) {
	p.lab.t.Helper()
	p.lab.Wait(fmt.Sprintf("%s to print %q", p.name, text), func() error {
		return Equal(strings.Contains(p.Output(), text), true)
	})
}

// Signal sends a signal that the process is meant to survive.
func (p *Process) Signal(signal syscall.Signal) {
	p.lab.t.Helper()
	p.lab.check(p.cmd.Process.Signal(signal))
}

// Kill ends the process and its children as kill -9 does, and waits for it.
func (p *Process) Kill() {
	if p.Running() {
		p.mustRun.Store(false)
		_ = syscall.Kill(-p.PID(), syscall.SIGKILL) // it may have just ended
		<-p.done
	}
}

// Stop sends SIGTERM, and fails the test unless the process exits with status 0.
func (p *Process) Stop() {
	p.lab.t.Helper()
	p.mustRun.Store(false)
	p.Signal(syscall.SIGTERM)
	if err := p.Wait(); err != nil {
		p.lab.t.Fatalf("stopping %s: %v", p.name, err)
	}
}

// Wait waits for the process to exit, and returns its exit status as an error.
func (p *Process) Wait() error {
	p.lab.t.Helper()
	p.mustRun.Store(false)
	select {
	case <-p.done:
	case <-time.After(p.lab.Patience):
		p.lab.t.Fatalf("waited %v for %s to end", p.lab.Patience, p.name)
	}
	return p.err
}

// Memory returns the process's resident bytes, now and at their peak.
func (p *Process) Memory() (now, peak int64) {
	p.lab.t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID()))
	p.lab.check(err)
	field := func(name string) (kilobytes int64) {
		_, rest, _ := strings.Cut(string(status), name)
		_, err := fmt.Sscan(rest, &kilobytes)
		p.lab.check(err)
		return kilobytes
	}
	return field("VmRSS:") << 10, field("VmHWM:") << 10
}

// CPUTime returns the user and system time that the process has used.
func (p *Process) CPUTime() time.Duration {
	p.lab.t.Helper()
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.PID()))
	p.lab.check(err)
	var total time.Duration
	// Fields 14 and 15 of proc(5), in hundredths of a second.
	for _, field := range strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))[11:13] {
		ticks, err := strconv.Atoi(field)
		p.lab.check(err)
		total += time.Duration(ticks) * 10 * time.Millisecond
	}
	return total
}

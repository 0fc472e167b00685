package main

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
)

// TestMain lets the tests start this binary as the demo.
func TestMain(m *testing.M) {
	if os.Getenv("RUN_AS_DEMO") != "" {
		main()
		return
	}
	os.Exit(m.Run())
}

func demoCommand(t *testing.T, args ...string) *exec.Cmd {
	t.Parallel()
	need.Lab(t)
	need.Program(t, "/usr/lib/frr/bgpd")
	need.Program(t, "bird")
	cmd := exec.Command(os.Args[0], args...)
	cmd.Env = append(os.Environ(), "RUN_AS_DEMO=1")
	return cmd
}

// gone checks that nothing is left of the lab that the demo's output names.
func gone(out string) error {
	name := regexp.MustCompile(`asnfwd\d+`).FindString(out)
	for _, pattern := range []string{"/run/netns/" + name + "-*", "/tmp/" + name} {
		left, _ := filepath.Glob(pattern)
		if left != nil {
			return fmt.Errorf("lab %q left %v behind", name, left)
		}
	}
	return nil
}

func TestKeptLabCanBeEnteredAndRemoved(t *testing.T) {
	table := filepath.Join(t.TempDir(), "a table.mrt")
	if err := generate(2, 1000).WriteMRT(table); err != nil {
		t.Fatal(err)
	}
	out, err := demoCommand(t, "-table", table, "-keep").CombinedOutput()
	if err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	for _, want := range []string{"protocol 254", "protocol 41", "IPv6 routes", "fd0b::", "(origin)", "(exit)", "100.64.2.11", "100.64.2.12", "100.64.3.13", "intact"} {
		if !strings.Contains(string(out), want) {
			t.Errorf("no %q in:\n%s", want, out)
		}
	}
	for _, match := range regexp.MustCompile(`(?m)^  sudo (.* ping .*|.* pin .*|sh .*)$`).FindAllStringSubmatch(string(out), -1) {
		if out, err := exec.Command("sh", "-c", strings.Replace(match[1], "bin/asnfwd", lab.Binary(t), 1)).CombinedOutput(); err != nil {
			t.Errorf("%s: %v\n%s", match[1], err, out)
		}
	}
	if err := gone(string(out)); err != nil {
		t.Error(err)
	}
}

// interrupt signals the demo's process group once its daemons run, and returns
// what it printed.
func interrupt(t *testing.T, signal syscall.Signal) (out string) {
	cmd := demoCommand(t)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	progress, err := cmd.StderrPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	for lines := bufio.NewScanner(progress); lines.Scan(); {
		out += lines.Text() + "\n"
		if strings.Contains(lines.Text(), "Announcing") {
			if err := syscall.Kill(-cmd.Process.Pid, signal); err != nil {
				t.Error(err)
			}
		}
	}
	if err := cmd.Wait(); err == nil || !strings.Contains(out, "Announcing") {
		t.Fatalf("the demo was not interrupted (%v):\n%s", err, out)
	}
	return out
}

func TestCtrlCCleansUpBeforeItEnds(t *testing.T) {
	out := interrupt(t, syscall.SIGINT)
	if err := gone(out); err != nil || !strings.HasSuffix(out, "The lab is removed.\n") {
		t.Errorf("%v:\n%s", err, out)
	}
}

func TestKilledDemoIsCleanedUpAfter(t *testing.T) {
	out := interrupt(t, syscall.SIGKILL)
	lab.New(t, lab.Topology{}).Wait("the lab to go", func() error { return gone(out) })
}

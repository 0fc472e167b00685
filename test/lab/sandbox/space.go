package sandbox

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

// The main thread's namespace counts as the whole process's. Reserving that
// thread keeps Do from ever moving it into a sandbox.
func init() { runtime.LockOSThread() }

// Space is a network namespace and a directory.
type Space struct {
	// Namespace is the name that `ip netns` knows it by.
	Namespace string
	Dir       string

	handle netns.NsHandle
}

// Do runs f inside the namespace. Sockets that f opens stay there wherever they
// are used later, but goroutines that it starts are outside.
func (s *Space) Do(f func() error) error {
	done := make(chan error, 1)
	go func() {
		// Never unlocked, so that the thread ends with the goroutine.
		runtime.LockOSThread()
		err := fmt.Errorf("the function run in %s did not return", s.Namespace)
		defer func() { done <- err }()
		failure := netns.Set(s.handle)
		if failure != nil {
			err = fmt.Errorf("entering %s: %w", s.Namespace, failure)
			return
		}
		err = f()
	}()
	return <-done
}

// Spawn is Do for a function that starts programs. They see the namespace's own
// /sys. Each private directory is replaced by the one in Dir with the same last
// name, as /var/tmp is by Dir/tmp.
func (s *Space) Spawn(private []string, f func() error) error {
	return s.Do(func() error {
		// Each step needs the one before, or it would change the machine's mounts.
		if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
			return fmt.Errorf("making a mount namespace: %w", err)
		}
		if err := unix.Mount("", "/", "", unix.MS_SLAVE|unix.MS_REC, ""); err != nil {
			return fmt.Errorf("keeping mounts to the node: %w", err)
		}
		_ = unix.Unmount("/sys", unix.MNT_DETACH) // if this fails, the next mount hides it
		if err := unix.Mount(s.Namespace, "/sys", "sysfs", 0, ""); err != nil {
			return fmt.Errorf("mounting /sys: %w", err)
		}
		for _, dir := range private {
			if err := unix.Mount(filepath.Join(s.Dir, filepath.Base(dir)), dir, "", unix.MS_BIND, ""); err != nil {
				return fmt.Errorf("mounting %s: %w", dir, err)
			}
		}
		return f()
	})
}

// Feed runs a program in the namespace with input on its standard input. It is
// cheaper than Spawn, but the program sees the machine's /sys.
func (s *Space) Feed(input, program string, args ...string) error {
	return s.Do(func() error { return feed(input, program, args...) })
}

// IP runs lines of `ip` commands in order, and stops at the first that fails.
func (s *Space) IP(lines ...string) error {
	if len(lines) == 0 {
		return nil
	}
	return s.Feed(strings.Join(lines, "\n")+"\n", "ip", "-batch", "-")
}

// Sysctl writes net.* settings, each given as "key=value".
func (s *Space) Sysctl(settings ...string) error {
	return s.Do(func() error {
		for _, setting := range settings {
			key, value, _ := strings.Cut(setting, "=")
			if !strings.HasPrefix(key, "net.") {
				return fmt.Errorf("%s is not a setting of a network namespace", key)
			}
			if err := os.WriteFile("/proc/sys/"+strings.ReplaceAll(key, ".", "/"), []byte(value), 0); err != nil {
				return err
			}
		}
		return nil
	})
}

// Command is exec.Command that also looks where daemons are installed.
func Command(program string, args ...string) *exec.Cmd {
	if path, ok := need.Find(program); ok {
		program = path
	}
	return exec.Command(program, args...)
}

// Output runs a command to its end and returns its standard output. An error
// includes everything it printed.
func Output(cmd *exec.Cmd) (string, error) {
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s%s", cmd, err, out, stderr.String())
	}
	return string(out), err
}

func feed(input, program string, args ...string) error {
	cmd := Command(program, args...)
	cmd.Stdin = strings.NewReader(input)
	if _, err := Output(cmd); err != nil {
		return fmt.Errorf("%w%.2000s", err, input)
	}
	return nil
}

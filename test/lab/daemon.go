package lab

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/test/lab/sandbox"
)

// Daemon is asnfwd running in a node. If it exits by itself, the test fails.
type Daemon struct {
	*Process
	Node *Node
	// Config, Socket and StateDir are paths in the node's directory.
	Config, Socket, StateDir string
	binary                   string
}

// UseFastBinary makes the daemons started from now on run without the race
// detector, which a full table would make too slow.
func (l *Lab) UseFastBinary() { l.fast = true }

func (l *Lab) binary() string {
	l.t.Helper()
	if l.fast {
		return FastBinary(l.t)
	}
	return Binary(l.t)
}

// Asnfwd prepares a daemon without starting it. The lab appends control_socket
// and state_dir to the configuration, which must be in YAML's block style.
func (n *Node) Asnfwd(config string) *Daemon {
	n.lab.t.Helper()
	d := &Daemon{Node: n, Socket: filepath.Join(n.Dir, "control.sock"), StateDir: filepath.Join(n.Dir, "state"), binary: n.lab.binary()}
	if release, ok := n.lab.releases[n.Name]; ok {
		d.binary = release.Binary(n.lab.t)
	}
	d.WriteConfig(config)
	return d
}

// StartAsnfwd starts a daemon and waits until it answers, not until it is ready.
func (n *Node) StartAsnfwd(config string) *Daemon {
	n.lab.t.Helper()
	d := n.Asnfwd(config)
	d.Start()
	return d
}

// WriteConfig replaces the configuration file.
func (d *Daemon) WriteConfig(config string) {
	d.Node.lab.t.Helper()
	d.Config = d.Node.WriteFile("asnfwd.yaml", strings.TrimRight(config, "\n\t ")+"\ncontrol_socket: "+d.Socket+"\nstate_dir: "+d.StateDir+"\n")
}

// Reload replaces the configuration file and sends SIGHUP.
func (d *Daemon) Reload(config string) {
	d.Node.lab.t.Helper()
	d.WriteConfig(config)
	d.Signal(syscall.SIGHUP)
}

// Start starts the daemon, again after Kill or Stop, and waits until it answers.
func (d *Daemon) Start() {
	d.Node.lab.t.Helper()
	d.Process = d.Node.start("asnfwd", sandbox.Command(d.binary, "run", "-c", d.Config), true)
	d.WaitStarted()
}

// WaitStarted waits until the daemon has started, and its status is complete.
func (d *Daemon) WaitStarted() {
	d.Node.lab.t.Helper()
	d.Node.waitSocket(d.Socket)
	d.Node.lab.Wait("the daemon to start", func() error {
		// Until then its status lacks whole sections.
		s := d.Status()
		if s.Waiting == "starting" && len(s.Neighbors) == 0 {
			return errors.New(s.Waiting)
		}
		return nil
	})
}

// Try runs a command that talks to the daemon, such as "drain", "10.0.0.1".
func (d *Daemon) Try(args ...string) (string, error) {
	// A command has one goroutine, and starts several times as fast without the
	// race detector.
	client := strings.TrimSuffix(d.binary, raceSuffix)
	return sandbox.Output(exec.Command(client, append(args[:len(args):len(args)], "--socket", d.Socket)...))
}

// Run is Try that fails the test on an error.
func (d *Daemon) Run(args ...string) string {
	d.Node.lab.t.Helper()
	out, err := d.Try(args...)
	d.Node.lab.check(err)
	return out
}

// JSON runs a command with --json and decodes its output into v.
func (d *Daemon) JSON(v any, args ...string) {
	d.Node.lab.t.Helper()
	d.Node.lab.check(json.Unmarshal([]byte(d.Run(append(args[:len(args):len(args)], "--json")...)), v))
}

// Status returns the daemon's state.
func (d *Daemon) Status() control.Status {
	d.Node.lab.t.Helper()
	return query(d, (*control.Client).Status)
}

// query uses the control socket directly, which is cheaper for polling than starting a command.
func query[A any](d *Daemon, question func(*control.Client, context.Context) (A, error)) A {
	l := d.Node.lab
	l.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), l.Patience)
	defer cancel()
	answer, err := question(control.NewClient(d.Socket), ctx)
	l.check(err)
	return answer
}

// copyByJSON copies the fields of an answer to those of v that have the same JSON names.
func (d *Daemon) copyByJSON(v, answer any) {
	d.Node.lab.t.Helper()
	text, err := json.Marshal(answer)
	d.Node.lab.check(errors.Join(err, json.Unmarshal(text, v)))
}

// WaitReady waits until the daemon says that it is ready.
func (d *Daemon) WaitReady() {
	d.Node.lab.t.Helper()
	d.Node.lab.Wait(d.name+" to be ready", func() error {
		s := d.Status()
		if !s.Ready {
			return errors.New(s.Waiting)
		}
		return nil
	})
}

// WaitSettled waits until the daemon is ready, every session is up, and nothing
// is stale or waits to be sent.
func (d *Daemon) WaitSettled() {
	d.Node.lab.t.Helper()
	d.WaitReady()
	d.Node.lab.Wait(d.name+" to settle", func() error {
		for _, n := range d.Status().Neighbors {
			if n.State != "established" || n.Stale+n.Queued > 0 || slices.Contains(n.Roles, "feed") && !n.Complete {
				return fmt.Errorf("neighbor %+v", n)
			}
		}
		return nil
	})
}

// Lookup is the output of `asnfwd lookup --json`, with zero values for null.
type Lookup struct {
	Prefix  string `json:"prefix"`
	Origin  uint32 `json:"origin"`
	Exit    string `json:"exit"`
	Locator string `json:"locator"`
}

// Lookup returns what the daemon would do with a destination.
func (d *Daemon) Lookup(address string) (answer Lookup) {
	d.Node.lab.t.Helper()
	d.copyByJSON(&answer, query(d, func(c *control.Client, ctx context.Context) (control.Lookup, error) {
		return c.Lookup(ctx, netip.MustParseAddr(address))
	}))
	return answer
}

// sizes is the part of `status --json` that each family has.
type sizes struct {
	Prefixes   int    `json:"prefixes"`
	CoreRoutes int    `json:"core_routes"`
	IPv6       *sizes `json:"ipv6"`
}

// sizes returns the sums over both families.
func (d *Daemon) sizes() (s sizes) {
	d.Node.lab.t.Helper()
	d.copyByJSON(&s, d.Status())
	if s.IPv6 != nil {
		s.Prefixes += s.IPv6.Prefixes
		s.CoreRoutes += s.IPv6.CoreRoutes
	}
	return s
}

// Prefixes returns how many prefixes the daemon holds, in all families.
func (d *Daemon) Prefixes() int { return d.sizes().Prefixes }

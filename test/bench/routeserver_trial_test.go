//go:build bench

package bench

import (
	"bufio"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/test/lab"
)

// trial is a lab that can be ended before the test is, so that one contender's
// daemons are gone when the next one's start.
type trial struct {
	*lab.Lab
	*cleanups
	t *testing.T
}

type cleanups struct {
	lab.T
	pending []func()
}

func (c *cleanups) Cleanup(f func()) { c.pending = append(c.pending, f) }

func (c *cleanups) end() {
	for _, f := range slices.Backward(c.pending) {
		f()
	}
	c.pending = nil
}

func newTrial(t *testing.T, topology lab.Topology) *trial {
	t.Helper()
	r := &trial{t: t, cleanups: &cleanups{T: t}}
	t.Cleanup(r.end)
	r.Lab = lab.New(r.cleanups, topology)
	r.Patience = 5 * time.Minute
	r.UseFastBinary()
	return r
}

func (r *trial) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// until returns the seconds from start until count reaches want. It polls often enough to
// be right within about 3%, unless polling would then take more than a fifth of the time.
func (r *trial) until(start time.Time, what string, want int, count func() int) float64 {
	r.t.Helper()
	for {
		asked := time.Now()
		got := count()
		if got >= want {
			return time.Since(start).Seconds()
		}
		if time.Since(start) > r.Patience {
			r.t.Fatalf("waited %v for %s: %d of %d", r.Patience, what, got, want)
		}
		time.Sleep(max(time.Millisecond, time.Since(start)/32, min(4*time.Since(asked), 250*time.Millisecond)))
	}
}

// settle waits until the processes have finished their work.
func (r *trial) settle(processes ...*lab.Process) {
	r.t.Helper()
	const window = 500 * time.Millisecond
	r.Wait("the daemons to fall idle", func() error {
		before := cpuSeconds(processes...)
		time.Sleep(window)
		return lab.Equal(cpuSeconds(processes...)-before < window.Seconds()/10, true)
	})
}

func cpuSeconds(processes ...*lab.Process) (total float64) {
	for _, p := range processes {
		total += p.CPUTime().Seconds()
	}
	return total
}

func peakMB(p *lab.Process) float64 {
	_, peak := p.Memory()
	return float64(peak) / 1e6
}

// status is cheaper than the command, which would start a process.
func (r *trial) status(d *lab.Daemon) control.Status {
	r.t.Helper()
	s, err := control.NewClient(d.Socket).Status(r.t.Context())
	r.check(err)
	return s
}

// askBgpd runs a command without vtysh, which is slow to start.
func (r *trial) askBgpd(f *lab.FRR, command string) string {
	r.t.Helper()
	conn, err := net.Dial("unix", filepath.Join(f.Node.Dir, "run/frr/bgpd.vty"))
	r.check(err)
	defer conn.Close()
	_, err = conn.Write([]byte(command + "\x00"))
	r.check(err)
	answer, err := bufio.NewReader(conn).ReadString(0)
	r.check(err)
	return answer
}

// kernelRoutes counts a node's routes, its local ones too, without listing them.
func (r *trial) kernelRoutes(n *lab.Node) int {
	r.t.Helper()
	var text []byte
	n.Must(func() (err error) {
		text, err = os.ReadFile("/proc/thread-self/net/fib_triestat")
		return err
	})
	return numberAfter(`Prefixes:`, string(text))
}

// numberAfter returns 0 if the label is missing.
func numberAfter(label, text string) (n int) {
	match := regexp.MustCompile(label + `\s*(\d+)`).FindStringSubmatch(text)
	if match != nil {
		n, _ = strconv.Atoi(match[1])
	}
	return n
}

// daemonConfig writes a configuration whose neighbors are "address role" in our
// AS, or whole entries.
func daemonConfig(routerID, section string, neighbors ...string) string {
	config := fmt.Sprintf("asn: %d\nrouter_id: %s\n%s\nbgp:\n  neighbors:\n", ourAS, routerID, section)
	for _, n := range neighbors {
		address, role, _ := strings.Cut(n, " ")
		if n[0] != '{' {
			n = fmt.Sprintf("{address: %s, asn: %d, role: %s}", address, ourAS, role)
		}
		config += "    - " + n + "\n"
	}
	return config
}

const (
	asRouteServer   = "route_server: {}"
	asNearestServer = "route_server: {exits: nearest}"
	asBox           = "box: {edge: [edge], core: [core]}"
)

// waitSessions waits until a daemon has so many sessions established.
func (r *trial) waitSessions(d *lab.Daemon, want int) {
	r.t.Helper()
	r.Wait(d.Node.Name+"'s sessions", func() error {
		up := slices.DeleteFunc(r.status(d).Neighbors, func(n control.Neighbor) bool { return n.State != "established" })
		return lab.Equal(len(up), want)
	})
}

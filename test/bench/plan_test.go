//go:build bench

package bench

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/need"
	"github.com/asnfwd/asnfwd/test/lab"
)

var commandUnits = []string{"seconds", "CPU seconds", "peak MB"}

// command measures a program whose output is thrown away. GNU time starts it,
// because a child of ours would report our own peak memory as its own.
func command(t *testing.T, name string, args ...string) contender {
	t.Helper()
	timer, report := need.Program(t, "time"), filepath.Join(t.TempDir(), "time")
	return contender{name, func() []float64 {
		start := time.Now()
		if err := exec.Command(timer, append([]string{"-o", report, "-f", "%U %S %M"}, args...)...).Run(); err != nil {
			t.Fatalf("%v: %v", args, err)
		}
		elapsed := time.Since(start)
		var user, system, kibibytes float64
		text, err := os.ReadFile(report)
		if err == nil {
			_, err = fmt.Sscan(string(text), &user, &system, &kibibytes)
		}
		if err != nil {
			t.Fatal(err)
		}
		return []float64{elapsed.Seconds(), user + system, kibibytes * 1024 / 1e6}
	}}
}

func TestPlanBesideBgpdump(t *testing.T) {
	table := fullTable(t)
	got := compare("Reading a full table", commandUnits, 3,
		command(t, "bgpdump -m", need.Program(t, "bgpdump"), "-m", table),
		command(t, "asnfwd plan", lab.FastBinary(t), "plan", table))
	atMost("plan's time to bgpdump's", got["asnfwd plan"][0]/got["bgpdump -m"][0], 1)
	atMost("plan's memory to 500 MB", got["asnfwd plan"][2]/500, 1)
}

// Generated tables stand in for larger ones of 2010's kind, with two full feeds.
// The smaller of them shows how much of the ratio is due to their shape.
func TestPlanScales(t *testing.T) {
	const prefixes2010, small, large = 323_487, "generated, 2010's size", "generated, ten times that"
	generated := func(name string, prefixes int) contender {
		path := filepath.Join(t.TempDir(), "table.mrt")
		table := lab.GenerateTable(lab.TableOptions{Seed: 1, Prefixes: prefixes, Peers: lab.Upstreams[:2], FullFeeds: true})
		if err := table.WriteMRT(path); err != nil {
			t.Fatal(err)
		}
		return command(t, name, lab.FastBinary(t), "plan", path)
	}
	contenders := []contender{generated(small, prefixes2010), generated(large, 10*prefixes2010)}
	if path, ok := need.FindShared("data/rrc06-2010.mrt.gz"); ok {
		contenders = append(contenders, command(t, "rrc06 in 2010", lab.FastBinary(t), "plan", path))
	}
	got := compare("asnfwd plan as the table grows", commandUnits, 3, contenders...)
	for _, c := range contenders {
		if c.name != large {
			atMost("time, large table to "+c.name, got[large][0]/got[c.name][0], 12)
			atMost("memory, large table to "+c.name, got[large][2]/got[c.name][2], 12)
		}
	}
}

//go:build bench

package bench

import (
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/tables"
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

// The table that is made of copies of a real one lists an origin's prefixes together, as
// real tables do. The generated table scatters them, which is the worst case for the
// processor's caches.
func TestPlanScales(t *testing.T) {
	const prefixes2010 = 323_487
	measure := func(title string, write func(path string, times int) error) {
		var contenders []contender
		for _, times := range []int{1, 10} {
			path := filepath.Join(t.TempDir(), "table.mrt")
			if err := write(path, times); err != nil {
				t.Fatal(err)
			}
			contenders = append(contenders, command(t, fmt.Sprint(times, "x"), lab.FastBinary(t), "plan", path))
		}
		got := compare("asnfwd plan on "+title, commandUnits, 2, contenders...)
		atMost("time for ten times the table", got["10x"][0]/got["1x"][0], 12)
		atMost("memory for ten times the table", got["10x"][2]/got["1x"][2], 12)
	}
	measure("two generated feeds of 2010's size", func(path string, times int) error {
		return tables.Generate(tables.Options{Seed: 1, Prefixes: times * prefixes2010, Peers: lab.Upstreams[:2], FullFeeds: true}).WriteMRT(path)
	})
	index, records := records2010(t)
	measure("copies of rrc06 in 2010", func(path string, times int) error {
		mrt := slices.Clone(index)
		for nth := range uint32(times) {
			for _, record := range records {
				mrt = append(mrt, moved(record, nth)...)
			}
		}
		return os.WriteFile(path, mrt, 0o600)
	})
}

// records2010 returns the peer index of rrc06's table, and a record for each prefix.
func records2010(t *testing.T) (index []byte, records [][]byte) {
	t.Helper()
	rest, err := exec.Command(need.Program(t, "gzip"), "-dc", need.Shared(t, "data/rrc06-2010.mrt.gz")).Output()
	if err != nil {
		t.Fatal(err)
	}
	for len(rest) > 0 {
		size := 12 + binary.BigEndian.Uint32(rest[8:])
		records, rest = append(records, rest[:size:size]), rest[size:]
	}
	return records[0], records[1:]
}

// moved squeezes a record's prefix into the nth sixteenth of the address space,
// and gives its paths origins that no other sixteenth has.
func moved(record []byte, nth uint32) []byte {
	be := binary.BigEndian
	var address [4]byte
	size := copy(address[:], record[17:17+(record[16]+7)/8])
	bits := min(record[16]+4, 32)
	be.PutUint32(address[:], nth<<28|be.Uint32(address[:])>>4)
	out := slices.Concat(record[:16], []byte{bits}, address[:(bits+7)/8], record[17+size:])
	be.PutUint32(out[8:], uint32(len(out)-12))
	for entries := out[17+(bits+7)/8+2:]; len(entries) > 0; entries = entries[8+be.Uint16(entries[6:]):] {
		// In this file ORIGIN comes first, and AS_PATH second.
		path := entries[8+4:]
		end := 3 + int(path[2])
		if path[0]&0x10 != 0 {
			end = 4 + int(be.Uint16(path[2:]))
		}
		if end > 4 {
			be.PutUint32(path[end-4:], be.Uint32(path[end-4:])+nth*400_000)
		}
	}
	return out
}

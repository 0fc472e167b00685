package main

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/cli"
)

const planInput = `TABLE_DUMP2|1|B|192.0.2.1|64501|203.0.113.0/24|64501 65200|IGP|192.0.2.1|0|0||NAG||
TABLE_DUMP2|1|B|192.0.2.2|64502|203.0.113.0/24|64502 9 65200|IGP|192.0.2.2|0|0||NAG||
`

// runOnDumps runs a command in a directory with a whole, a cut and an empty dump.
func runOnDumps(t *testing.T, line string) (status int, stdout, stderr string) {
	t.Helper()
	t.Chdir(t.TempDir())
	for name, text := range map[string]string{"whole": planInput, "cut": planInput[:120], "empty": "", "notes": "dear diary"} {
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	var out, errs strings.Builder
	status = cli.Execute(t.Context(), newRoot(), strings.Fields(line), &out, &errs)
	return status, out.String(), errs.String()
}

func TestPlanWritesJSONAndFiles(t *testing.T) {
	status, stdout, stderr := runOnDumps(t, "plan whole empty --json --table t --core c --html h --peer AS64502")
	var report map[string]any
	if err := json.Unmarshal([]byte(stdout), &report); err != nil || status != 0 || stderr != "" {
		t.Fatalf("status %d, %v, %s", status, err, stderr)
	}
	for field, want := range map[string]float64{"prefixes": 1, "origins": 1, "exits": 1, "core_routes": 2, "wrong_exit": 0, "origin_only_wrong_exit": 0} {
		if report[field] != want {
			t.Errorf("%s is %v, want %v", field, report[field], want)
		}
	}
	for name, want := range map[string]string{"t": "203.0.113.0/24\t65200\t192.0.2.2\t11.0.254.176\n", "c": "11.128.2.2\t192.0.2.2\n", "h": "</html>\n"} {
		if got, err := os.ReadFile(name); err != nil || !strings.HasSuffix(string(got), want) {
			t.Errorf("file %s: %q, %v; want %q", name, got, err, want)
		}
	}
}

func TestPlanAndReplayCalls(t *testing.T) {
	for _, c := range []struct {
		line           string
		status         int
		stdout, stderr string
	}{
		{"plan whole --locators exit --core -", 0, "11.128.2.1\t192.0.2.1\n", ""},
		{"plan whole --without 192.0.2.1", 0, "1 prefix would move", ""},
		{"plan cut --partial", 0, "only part of the table", "warning: cut: cut short at offset 84"},
		{"plan cut", 1, "", "cut: cut short at offset 84"},
		{"plan notes --partial", 1, "", "notes: not an MRT file"},
		{"plan empty", 1, "", "empty: empty"},
		{"plan whole missing", 1, "", "missing: no such file"},
		{"plan .", 1, "", "is a directory"},
		{"plan whole --table nowhere/t", 1, "", "--table: nowhere/t: no such file"},
		{"plan", 2, "", "needs an MRT file"},
		{"plan whole --table ./whole", 2, "", "would overwrite the input"},
		{"plan whole --table t --core t", 2, "", "would both write"},
		{"plan whole --table - --json", 2, "", "would both write"},
		{"plan whole --locators some", 2, "", "neither origin nor exit"},
		{"plan whole --max-routes -1", 2, "", "negative"},
		{"plan whole --locator-prefix 11.0.0.0/16", 2, "", "/4 to /12"},
		{"plan whole --peer up1", 2, "", "neither an address nor an AS number"},
		{"replay whole --asn 65000", 2, "", "needs --to"},
		{"replay whole --asn 65000 --to 0.0.0.0", 2, "", "names no speaker"},
		{"replay whole --asn 65000 --to 127.0.0.1:70000", 2, "", "not a port"},
		{"replay whole --asn many --to 127.0.0.1:1", 2, "", "--asn: "},
		{"replay cut --asn 65000 --to 127.0.0.1:1", 1, "", "cut short"},
	} {
		t.Run(c.line, func(t *testing.T) {
			status, stdout, stderr := runOnDumps(t, c.line)
			if status != c.status || !strings.Contains(stdout, c.stdout) || !strings.Contains(stderr, c.stderr) ||
				status != 0 && stdout != "" || strings.Count(stderr, "\n") != min(len(c.stderr), 1) {
				t.Errorf("status %d, want %d\nstdout: %s\nstderr: %s", status, c.status, stdout, stderr)
			}
		})
	}
}

func TestPlanReadsTheChosenVRF(t *testing.T) {
	const table = "red.inet.0: 1 destinations, 1 routes\n203.0.113.0/24 *[BGP/170] 1d\n AS path: 64501 I\n > to 192.0.2.1 via ae0.0\n"
	t.Chdir(t.TempDir())
	if err := os.WriteFile("junos", []byte(table), 0o600); err != nil {
		t.Fatal(err)
	}
	var out, errs strings.Builder
	status := cli.Execute(t.Context(), newRoot(), strings.Fields("plan junos --vrf red --table -"), &out, &errs)
	if status != 0 || !strings.HasPrefix(out.String(), "203.0.113.0/24\t64501\t192.0.2.1\t") {
		t.Errorf("status %d: %s%s", status, &out, &errs)
	}
}

package metrics

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/control/controltest"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

// busyDaemon has something for every metric to show.
func busyDaemon(exits int) *controltest.Daemon {
	d := &controltest.Daemon{State: control.Status{
		Ready: true, Prefixes: 893045, Ports: []control.Port{{Name: "eth0", Hook: "xdp"}},
		Counters: map[string]uint64{"translated": 7, "drop_malformed": 2, "pass_arp": 1},
		Neighbors: []control.Neighbor{{
			Address: netip.MustParseAddr("10.0.0.2"), ASN: 4200000000, Roles: []string{"feed", "core"},
			State: "established", Rejected: map[string]uint64{"loop": 3},
		}},
	}}
	for i := range exits {
		d.AllExits = append(d.AllExits, control.Exit{
			Exit: netip.AddrFrom4([4]byte{100, 64, byte(i >> 8), byte(i)}), Prefixes: 1 + i, Traffic: control.Traffic{BitsPerSecond: 8},
		})
	}
	d.AllExits[0].Capacity = 8e9
	d.State.IPv6 = &control.Family{Prefixes: 154063, Counters: map[string]uint64{"translated": 6, "drop_martian": 5, "pass_local": 4}, Neighbors: d.State.Neighbors}
	d.AllExits = append(d.AllExits, control.Exit{Exit: netip.MustParseAddr("2001:db8::1"), Prefixes: 66, Capacity: 8e9})
	return d
}

func noFeatures(context.Context, component.Event) error { return nil }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func request(t *testing.T, d control.Daemon, method, path string) (int, string) {
	t.Helper()
	server, err := Listen("127.0.0.1:0", http.NewServeMux(), d, noFeatures)
	must(t, err)
	defer server.Close()
	req, err := http.NewRequestWithContext(t.Context(), method, fmt.Sprint("http://", server.Addr(), path), nil)
	must(t, err)
	reply, err := http.DefaultClient.Do(req)
	must(t, err)
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	must(t, err)
	return reply.StatusCode, string(body)
}

func promtool(t *testing.T, input string, args ...string) {
	t.Helper()
	cmd := exec.Command(need.Program(t, "promtool"), args...)
	cmd.Stdin = strings.NewReader(input)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("%s: %v\n%s", cmd, err, out)
	}
}

func read(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(need.Checkout(), name))
	must(t, err)
	return string(text)
}

func TestMetricsAreCleanAndBounded(t *testing.T) {
	_, few := request(t, busyDaemon(maxExits+1), "GET", "/metrics")
	_, many := request(t, busyDaemon(1000), "GET", "/metrics")
	a, b := strings.Count(few, "\nasnfwd_"), strings.Count(many, "\nasnfwd_")
	if a != b {
		t.Errorf("%d series with %d exits, %d with a thousand", a, maxExits+1, b)
	}
	for _, line := range []string{
		"asnfwd_prefixes 893045", `asnfwd_dropped_packets_total{reason="malformed"} 2`, `asnfwd_packets_total{action="translated"} 7`,
		`asnfwd_neighbor_up{asn="4200000000",neighbor="10.0.0.2",role="feed,core"} 1`,
		`asnfwd_exit_capacity_bytes_per_second{exit="100.64.0.0"} 1e+09`, `asnfwd_exit_prefixes{exit="100.64.3.231"} 1000`,
		`asnfwd_exit_bytes_per_second{exit="other"} 936`, "go_goroutines",
		"asnfwd_ipv6_prefixes 154063", `asnfwd_ipv6_packets_total{action="translated"} 6`, `asnfwd_ipv6_exit_prefixes{exit="2001:db8::1"} 66`, "process_resident_memory_bytes",
	} {
		if !strings.Contains(many, "\n"+line) {
			t.Errorf("no %s", line)
		}
	}
	promtool(t, many, "check", "metrics")
	for line := range strings.Lines(many) {
		if strings.Contains(line, "2001:db8") && !strings.HasPrefix(line, "asnfwd_ipv6_") {
			t.Errorf("a released series shows IPv6: %s", line)
		}
	}
}

func TestProbesAndReadOnly(t *testing.T) {
	starting, hung := new(controltest.Daemon), &controltest.Daemon{Err: errors.New("no answer")}
	for _, c := range []struct {
		daemon       control.Daemon
		method, path string
		want         int
	}{
		{busyDaemon(1), "GET", "/readyz", 200}, {starting, "GET", "/readyz", 503},
		{starting, "GET", "/healthz", 200}, {hung, "GET", "/healthz", 503}, {hung, "GET", "/metrics", 500},
		{starting, "POST", "/metrics", 405}, {starting, "POST", "/v1/steer", 404},
	} {
		got, body := request(t, c.daemon, c.method, c.path)
		if got != c.want {
			t.Errorf("%s %s: %d %s, want %d", c.method, c.path, got, body, c.want)
		}
	}
}

func TestABusyPortIsNamed(t *testing.T) {
	first, err := Listen("127.0.0.1:0", http.NewServeMux(), busyDaemon(1), noFeatures)
	must(t, err)
	defer first.Close()
	if _, err := Listen(first.Addr().String(), http.NewServeMux(), busyDaemon(1), noFeatures); err == nil || !strings.Contains(err.Error(), first.Addr().String()+" is in use") {
		t.Errorf("got %v", err)
	}
}

func TestAlertsAndDashboardNameRealMetrics(t *testing.T) {
	_, scraped := request(t, busyDaemon(1), "GET", "/metrics")
	// This daemon has no features. The reference, which is generated from the code, has theirs.
	ofFeatures := read(t, "docs/reference/metrics.md")
	names := regexp.MustCompile(`asnfwd_[a-z0-9_]+`)
	for _, file := range []string{"deploy/monitoring/alerts.yaml", "deploy/monitoring/dashboard.json"} {
		for _, name := range names.FindAllString(read(t, file), -1) {
			if !strings.Contains(scraped, "# TYPE "+name+" ") && !strings.Contains(ofFeatures, "`"+name+"`") {
				t.Errorf("%s names %s, which is not served", file, name)
			}
		}
	}
}

func TestAlertsFireForTheIllDaemonOnly(t *testing.T) {
	promtool(t, "", "test", "rules", "testdata/alerts_test.yaml")
}

func TestTheDashboardsQueriesParse(t *testing.T) {
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	must(t, json.Unmarshal([]byte(read(t, "deploy/monitoring/dashboard.json")), &dashboard))
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, panel := range dashboard.Panels {
		rules += fmt.Sprintf("  - {record: panel%d, expr: %q}\n", i, strings.ReplaceAll(panel.Targets[0].Expr, "$__rate_interval", "1m"))
	}
	promtool(t, rules, "check", "rules", "/dev/stdin")
}

package release

import (
	"io"
	"maps"
	"net/http"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// An offlineScene adds the output of commands that need no daemon.
type offlineScene func(t *testing.T, s surface, binary string)

// A daemonScene runs daemons of one build, and adds what they tell the commands
// of another and what they serve over HTTP.
type daemonScene func(t *testing.T, s surface, daemon, commands string)

func TestGateJSONRoutesAndMetrics(t *testing.T) { forEachRelease(t, outputIsKept) }

func outputIsKept(t *testing.T, r release) {
	released, current := r.Binary(t), lab.Binary(t)
	before, after := surface{}, surface{}
	for _, scene := range r.offlineScenes {
		scene(t, before, released)
		scene(t, after, lab.FastBinary(t))
	}
	mixed := maps.Clone(before)
	for _, scene := range r.daemonScenes {
		scene(t, before, released, released)
		scene(t, after, current, current)
		// The released commands stand for any program that uses the control socket.
		scene(t, mixed, current, released)
	}
	wantComplete(t, r, before)
	wantKept(t, before, after)
	wantKept(t, before, mixed)
}

// wantComplete checks the gate itself: a field or a metric that no scene brings
// out could be lost unnoticed.
func wantComplete(t *testing.T, r release, seen surface) {
	t.Helper()
	source, all := r.Source(t), strings.Join(slices.Collect(maps.Keys(seen)), "\n")+"\n"
	// No scene can show the fields of requests, or "lost", which needs a watcher that has fallen behind.
	unseen := []string{"within", "action", "at", "for", "force", "limit", "remove", "lost"}
	for _, file := range r.jsonSources {
		for _, tag := range regexp.MustCompile(`json:"(\w+)`).FindAllStringSubmatch(read(t, source+"/"+file), -1) {
			if !strings.Contains(all, "."+tag[1]+"\n") && !slices.Contains(unseen, tag[1]) {
				t.Errorf("no scene shows the field %s of the released %s", tag[1], file)
			}
		}
	}
	for _, page := range r.metricPages {
		for _, metric := range regexp.MustCompile("`(asnfwd_\\w+)`").FindAllStringSubmatch(read(t, source+"/"+page), -1) {
			if !strings.Contains(all, " "+metric[1]+" ") {
				t.Errorf("no scene shows the released metric %s", metric[1])
			}
		}
	}
}

// addCommands runs each line as a command that needs no daemon, in a directory.
func (s surface) addCommands(t *testing.T, binary, dir string, lines ...string) {
	t.Helper()
	for _, line := range lines {
		cmd := exec.Command(binary, append(strings.Fields(line), "--json")...)
		cmd.Dir = dir
		s.addJSON(t, commandOf(line), output(t, cmd))
	}
}

// ask runs each line as a command against a daemon.
func (s surface) ask(t *testing.T, d *lab.Daemon, lines ...string) {
	t.Helper()
	for _, line := range lines {
		s.addJSON(t, commandOf(line), d.Run(append(strings.Fields(line), "--json")...))
	}
}

// commandOf returns the words of a command line that decide the shape of its JSON.
func commandOf(line string) string {
	words := strings.Fields(line)
	if words[0] == "fabric" || words[0] == "names" {
		return words[0] + " " + words[1]
	}
	return words[0]
}

// addHTTP adds a daemon's answers on some HTTP paths, and the metrics in them.
func (s surface) addHTTP(t *testing.T, d *lab.Daemon, paths ...string) {
	t.Helper()
	client := &http.Client{Transport: &http.Transport{DialContext: d.Node.DialContext, DisableKeepAlives: true}}
	for _, path := range paths {
		reply, err := client.Get("http://" + lab.HTTPAddress + path)
		if err != nil {
			t.Fatal(err)
		}
		body, _ := io.ReadAll(reply.Body)
		reply.Body.Close()
		s.add("GET %s answering %d", path, reply.StatusCode)
		s.addMetrics(string(body))
	}
}

var (
	metricType   = regexp.MustCompile(`(?m)^# TYPE (asnfwd_\w+) (\w+)`)
	metricSeries = regexp.MustCompile(`(?m)^(asnfwd_\w+)\{(.*)\}`)
	metricLabel  = regexp.MustCompile(`(\w+)="([^"]*)"`)
)

func (s surface) addMetrics(text string) {
	for _, m := range metricType.FindAllStringSubmatch(text, -1) {
		s.add("the metric %s as a %s", m[1], m[2])
	}
	for _, m := range metricSeries.FindAllStringSubmatch(text, -1) {
		for _, label := range metricLabel.FindAllStringSubmatch(m[2], -1) {
			if label[1] == "version" {
				label[2] = "..."
			}
			s.add("the label %s=%q of %s", label[1], label[2], m[1])
		}
	}
}

package release

import (
	"bytes"
	"io"
	"maps"
	"net/http"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/tables"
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
	requestsOnly := []string{"within", "action", "at", "for", "force", "limit"}
	for _, file := range r.jsonSources {
		for _, tag := range regexp.MustCompile(`json:"(\w+)`).FindAllStringSubmatch(read(t, source+"/"+file), -1) {
			if !strings.Contains(all, "."+tag[1]+"\n") && !slices.Contains(requestsOnly, tag[1]) {
				t.Errorf("no scene shows the field %s of the released %s", tag[1], file)
			}
		}
	}
	for _, page := range r.metricPages {
		for _, metric := range regexp.MustCompile(`asnfwd_\w+`).FindAllString(read(t, source+"/"+page), -1) {
			if !strings.Contains(all, " "+metric+" ") {
				t.Errorf("no scene shows the released metric %s", metric)
			}
		}
	}
}

func planAndCapture(t *testing.T, s surface, binary string) {
	t.Helper()
	dir := t.TempDir()
	if err := tables.Generate(tables.Options{Seed: 1, Prefixes: 200, FullFeeds: true}).WriteMRT(dir + "/rib"); err != nil {
		t.Fatal(err)
	}
	rib := read(t, dir+"/rib")
	write(t, dir+"/cut", rib[:len(rib)-5])
	write(t, dir+"/box", "box: {edge: [eth0], core: [eth1], static: {20.0.0.0/8: 65200}}\n")
	var capture bytes.Buffer
	w, packet := pcapgo.NewWriter(&capture), sample.Datagram(to1, 100).Bytes()
	if w.WriteFileHeader(1500, layers.LinkTypeRaw) != nil || w.WritePacket(gopacket.CaptureInfo{CaptureLength: len(packet), Length: len(packet)}, packet) != nil {
		t.Fatal("cannot make a capture")
	}
	write(t, dir+"/plain", capture.String())
	for _, line := range []string{
		"version", "check -c box --file-only", "locator 65200", "locator 11.0.254.176", "locator " + exit1,
		"plan rib --without " + exit1, "plan cut --partial",
		"pcap translate -c box plain core", "pcap restore -c box core out", "pcap restore -c box plain out",
	} {
		words := strings.Fields(line)
		cmd := exec.Command(binary, append(words, "--json")...)
		cmd.Dir = dir
		s.addJSON(t, words[0], output(t, cmd))
	}
}

const bothRoles = `asn: 65000
router_id: 100.64.2.1
http: ` + lab.HTTPAddress + `
bgp:
  neighbors:
    - {address: 100.64.2.11, asn: 65101, role: feed}
    - {address: 100.64.2.12, asn: 65102, role: feed}
route_server:
  announce: [198.51.100.0/24]
  balance: {capacity: {100.64.2.11: 10G}}
box: {edge: [edge], core: [core], static: {30.0.0.0/8: 65500}}
`

// boxAndRouteServer runs one daemon that is both.
func boxAndRouteServer(t *testing.T, s surface, daemon, commands string) {
	t.Helper()
	l := lab.New(t, lab.Topology{
		Links: []lab.Link{
			lab.Cable("host eth0 198.51.100.1/24", "box core 198.51.100.254/24"),
			lab.LAN("lan", "box edge 100.64.2.1/24", "up1 eth0 100.64.2.11/24", "up2 eth0 100.64.2.12/24"),
		},
		Routes:   map[string][]string{"host": {"default via 198.51.100.254"}, "up1": {"default via 100.64.2.1"}, "box": {"11.0.0.0/8 via 198.51.100.1"}},
		Internet: []string{"up1", "up2"},
		Inside:   []string{"100.64.2.0/24", "198.51.100.0/24"},
	})
	d := l.Node("box").Asnfwd(bothRoles).UseBinary(daemon)
	d.Start()
	d.UseBinary(commands)
	ask := func(lines ...string) {
		for _, line := range lines {
			words := strings.Fields(line)
			s.addJSON(t, words[0], d.Run(append(words, "--json")...))
		}
	}
	ask("status") // while it waits for its feeds

	l.Node("up1").StartUpstream(lab.Upstreams[0], lab.ASN, []string{"100.64.2.1"}, "20.1.0.0/16 65200 65000:1", "20.2.0.0/16 65300", "198.51.100.0/25")
	l.Node("up2").StartUpstream(lab.Upstreams[1], lab.ASN, []string{"100.64.2.1"}, "20.1.0.0/16 64999 65200")
	d.WaitSettled()
	l.Node("host").WaitReach("up1", to1.String())
	l.Node("host").Stream(100, lab.Addrs("30.0.0.1")...)
	l.Wait("the traffic to be counted", func() error {
		return lab.Equal(len(regexp.MustCompile("AS65[25]00").FindAllString(d.Run("top"), -1)), 2)
	})
	ask("ready", "lookup 20.1.0.1", "lookup 40.0.0.1", "routes "+exit1+" --within 20.0.0.0/8", "routes "+exit1+" --sent", "top --limit 5 --reset",
		"drain "+exit1+" --force --dry-run", "drain "+exit1+" --force --at +1h --for 1h", "pin 20.1.0.0/16 --via "+exit2, "pin 65300 --via "+exit1,
		"status", "exits")

	client := &http.Client{Transport: &http.Transport{DialContext: d.Node.DialContext, DisableKeepAlives: true}}
	for _, path := range []string{"/healthz", "/readyz", "/metrics"} {
		reply, err := client.Get("http://" + lab.HTTPAddress + path)
		if err != nil {
			t.Fatal(err)
		}
		body, _ := io.ReadAll(reply.Body)
		reply.Body.Close()
		s.add("GET %s answering %d", path, reply.StatusCode)
		s.addMetrics(string(body))
	}
	ask("unpin 65300", "undrain "+exit1, "neighbor reset "+exit2)
	d.Stop()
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

package release

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// otherSpellings are edits to a release's file of every key, for the keys and
// words that cannot stand in one file with those it has.
var otherSpellings = [][2]string{
	{"", ""},
	{"password: 0123 sesame", "password_file: secret"},
	{"log_level: debug", "log_level: info"}, {"log_level: debug", "log_level: warn"}, {"log_level: debug", "log_level: error"},
	{"log_format: json", "log_format: text"},
	{"http: 127.0.0.1:9179", "http: off"},
	{"listen: 10.0.0.1:1179", "listen: 0.0.0.0:179"},
	{"multihop: 3", "multihop: true"},
	{"no-export,", "no-advertise, no-export-subconfed, no-peer, blackhole, graceful-shutdown,"},
	{"locators: exit", "locators: origin"},
	{"format: option", "format: ipip"},
	{"protocol: 4", "protocol: 254"},
	{"datapath: tun", "datapath: xdp"}, {"datapath: tun", "datapath: auto"},
	{"probe_interval: 1s", "probe_interval: 0"},
}

func TestGateConfiguration(t *testing.T) { forEachRelease(t, configurationIsKept) }

func configurationIsKept(t *testing.T, r release) {
	source, dir := r.Source(t), t.TempDir()
	files, _ := filepath.Glob(source + "/deploy/lab/asnfwd/*.yaml")
	added, _ := filepath.Glob("testdata/" + string(r.Release) + "/*.yaml")
	files = append(append(files, added...), source+"/deploy/package/asnfwd.example.yaml")
	// A status page needs an HTTP address, which one of the edits turns off.
	everyKey := strings.Replace(read(t, source+"/"+r.everyKey), "http_page: true\n", "", 1)
	write(t, dir+"/secret", "sesame\n")
	for i, edit := range otherSpellings {
		if !strings.Contains(everyKey, edit[0]) {
			t.Fatalf("the release's file of every key has no %q", edit[0])
		}
		files = append(files, write(t, fmt.Sprintf("%s/%d.yaml", dir, i), strings.Replace(everyKey, edit[0], edit[1], 1)))
	}
	for _, file := range files {
		output(t, exec.Command(r.Binary(t), "check", "--file-only", "-c", file))
		if out, err := exec.Command(lab.FastBinary(t), "check", "--file-only", "-c", file).CombinedOutput(); err != nil {
			t.Errorf("a file that the release accepts is refused: %s", out)
		}
	}
}

package sflow

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/config"
)

func TestTheSectionIsReadOrItsMistakeNamed(t *testing.T) {
	for section, want := range map[string]string{
		"{collectors: [192.0.2.50:6343], rate: 1000}":            "{[192.0.2.50:6343] 1000}",
		"{collectors: 192.0.2.50}":                               "{[192.0.2.50:6343] 4096}",
		`{collectors: ["[2001:db8::1]:99", "2001:db8::2"]}`:      "{[[2001:db8::1]:99 [2001:db8::2]:6343] 4096}",
		"{collectors: [127.0.0.1, 127.0.0.1:6343, 127.0.0.1:7]}": "{[127.0.0.1:6343 127.0.0.1:7] 4096}",
		"off":                                 "{[] 0}",
		"{rate: 100}":                         "no collector is given",
		"{collectors: [flows.example.net]}":   "is not an IP address",
		"{collectors: [192.0.2.50:0]}":        "port from 1 to 65535",
		"{collectors: [192.0.2.50:70000]}":    "port from 1 to 65535",
		"{collectors: [0.0.0.0]}":             "cannot be a collector",
		"{collectors: [224.0.0.1]}":           "cannot be a collector",
		"{collectors: [192.0.2.50], rate: 0}": "box.sflow.rate",
		"{collectors: [10.0.0.1, 10.0.0.2, 10.0.0.3, 10.0.0.4, 10.0.0.5, 10.0.0.6, 10.0.0.7, 10.0.0.8, 10.0.0.9]}": "more than 8 collectors",
	} {
		path := filepath.Join(t.TempDir(), "box.yaml")
		if err := os.WriteFile(path, []byte("box:\n  edge: eth0\n  core: eth1\n  sflow: "+section+"\n"), 0o600); err != nil {
			t.Fatal(err)
		}
		cfg, err := config.Load(path, new(settings))
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprint(*config.SectionOf[settings](cfg))
		}
		if !strings.Contains(got, want) {
			t.Errorf("sflow: %s\ngot  %s\nwant %s", section, got, want)
		}
	}
}

package main

import (
	"os"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/cli"
)

func TestCheckSaysThatASidecarMustBePassive(t *testing.T) {
	t.Chdir(t.TempDir())
	const (
		server = "route_server:\nbgp:\n  neighbors:\n    - {address: 10.0.0.2, asn: 65000, role: [feed, core]}\n    - {address: 10.0.0.3, asn: 65000, role: box}"
		box    = "box: {edge: eth0, core: eth1}\nbgp:\n  neighbors: [{address: 10.0.0.9, asn: 65000}]"
	)
	for config, want := range map[string]string{
		server: `any box of 10.0.0.3 that is a border's sidecar must have "passive: true"`,
		strings.Replace(server, "role: box", "role: box, passive: true", 1): "",
		strings.Replace(server, "role: box", "role: box, port: 1179", 1):    "",
		strings.Replace(server, "[feed, core]", "feed", 1):                  "",
		box + "\n  listen: off": `its entry on each route server must have "passive: true"`,
		box:                     "",
	} {
		if err := os.WriteFile("file", []byte("asn: 65000\nrouter_id: 10.0.0.1\n"+config), 0o600); err != nil {
			t.Fatal(err)
		}
		var out strings.Builder
		status := cli.Execute(t.Context(), newRoot(), strings.Fields("check --file-only -c file"), &out, &out)
		notes, _ := strings.CutPrefix(out.String(), "file is valid\n")
		if status != 0 || !strings.Contains(notes, want) || want == "" && notes != "" {
			t.Errorf("%s\ngave status %d and %q, want %q", config, status, out.String(), want)
		}
	}
}

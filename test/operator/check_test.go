package operator

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

func TestCheckWarns(t *testing.T) {
	t.Parallel()
	l := lab.New(t, lab.Topology{
		Links: []lab.Link{
			lab.Cable("box edge 198.51.100.1/24", "a eth0 198.51.100.2/24"),
			lab.Cable("box wide 10.0.0.1/24", "b eth0 10.0.0.2/24").WithMTU(1520),
			lab.Cable("box narrow 172.16.0.1/24", "c eth0 172.16.0.2/24").WithMTU(1519),
		},
		Routes: map[string][]string{"box": {
			"default via 10.0.0.2", "11.0.0.0/8 via 10.0.0.2", "11.2.0.0/16 via 10.0.0.2 proto bgp", "100.64.0.0/10 via 10.0.0.2",
		}},
	})
	const sound = `
asn: 65000
router_id: 10.0.0.1
locator_prefix: 11.0.0.0/8
http: 10.0.0.1:9179
route_server: {}
box: {edge: edge, core: wide}
bgp:
  neighbors:
    - {address: 10.0.0.2, asn: 65000, role: feed}
    - {address: 198.51.100.2, asn: 65101, role: feed, max_prefixes: 1500000}
`
	for _, c := range []struct{ old, changed, flags, want string }{
		{},
		{", max_prefixes: 1500000", "", "--file-only", "eBGP feed 198.51.100.2 has no max_prefixes"},
		{"core: wide", "core: narrow", "", "core MTU of 1519"},
		{"core: wide", "core: narrow", "--file-only", ""},
		{"core: wide", "core: narrow, format: option", "", ""},
		{"core: wide", "core: wide, core_mtu: 1500", "--file-only", "raise it to 1520"},
		{"11.0.0.0/8", "172.16.0.0/12", "", "such as 172.16.0."},
		{"11.0.0.0/8", "172.16.0.0/12", "--file-only", ""},
		{"11.0.0.0/8", "100.80.0.0/12", "", "such as 100.64.0.0/10"},
		{"http: 10.0.0.1", "http: 198.51.100.1", "--file-only", "is a public address"},
		{"http: 10.0.0.1", "http: 0.0.0.0", "", "the public 198.51.100.1 too"},
	} {
		box := l.Node("box")
		file := box.WriteFile("asnfwd.yaml", strings.Replace(sound, c.old, c.changed, 1))
		var got struct{ Warnings []string }
		err := json.Unmarshal([]byte(box.Run(lab.FastBinary(t), strings.Fields("check --json -c "+file+" "+c.flags)...)), &got)
		if err != nil || len(got.Warnings) != min(len(c.want), 1) || !strings.Contains(strings.Join(got.Warnings, ""), c.want) {
			t.Errorf("with %q %s: %q (%v), want %q", c.changed, c.flags, got.Warnings, err, c.want)
		}
	}
}

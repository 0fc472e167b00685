package firewall

import (
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/asnfwd/asnfwd/internal/config"
)

func TestFirewall(t *testing.T) {
	const ports = "  edge: [eth0, eth2]\n  core: eth1\n"
	cfg, err := config.Parse([]byte("box:\n  firewall:\n    inside: eth2\n    allow_inbound: TCP/443, 53/udp, sctp/5 - 9, ping, tcp/443\n"+ports), "/", new(settings))
	if err != nil {
		t.Fatal(err)
	}
	want := settings{Inside: []string{"eth2"}, Allow: []opening{{6, 443, 443}, {17, 53, 53}, {132, 5, 9}, {Protocol: 1}}}
	diff := cmp.Diff(want, settingsOf(cfg))
	if diff != "" {
		t.Error(diff)
	}
	var tooMany string
	for port := range maxOpenings + 1 {
		tooMany += fmt.Sprintf("tcp/%d,", port+1)
	}
	for section, complaint := range map[string]string{
		"":                                                 "no inside port",
		"{inside: [eth1]}":                                 `"eth1" is not in box.edge`,
		"{inside: eth0}\n  datapath: xdp":                  "past the firewall",
		"{inside: eth0, allow_inbound: [443]}":             "as in tcp/443",
		"{inside: eth0, allow_inbound: [udp]}":             "no valid port",
		"{inside: eth0, allow_inbound: [tcp/0]}":           "no valid port",
		"{inside: eth0, allow_inbound: [tcp/65536]}":       "no valid port",
		"{inside: eth0, allow_inbound: [tcp/9-5]}":         "no valid port",
		"{inside: eth0, allow_inbound: [" + tooMany + "]}": "over 256",
	} {
		_, err := config.Parse([]byte("box:\n"+ports+"  firewall: "+section+"\n"), "/", new(settings))
		if err == nil || !strings.Contains(err.Error(), complaint) || !strings.Contains(err.Error(), "line 4: box.firewall") {
			t.Errorf("%.60s: got %v, want %q", section, err, complaint)
		}
	}
}

package carry

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/carry/carrier"
)

func TestCarry(t *testing.T) {
	const box, server = "box:\n  edge: eth0\n  core: eth1\n  carry: ", "\nasn: 65000\nrouter_id: 10.0.0.1\nroute_server: {}\n"
	cfg, err := config.Parse([]byte(box+`
    - {name: etarch, ethertype: 2176, key: destination}
    - {name: novagenesis, ethertype: 0x1234, key: NovaGenesis}
    - {name: mine, ethertype: 0X88B7, key: {offset: 4, length: 6}}`+server), "/", new(settings))
	if err != nil {
		t.Fatal(err)
	}
	want := []carrier.Architecture{
		{Name: "etarch", EtherType: 0x0880, Length: 6},
		{Name: "novagenesis", EtherType: 0x1234, Offset: 118, Length: 8, Fragmented: true},
		{Name: "mine", EtherType: 0x88b7, Offset: 18, Length: 6},
	}
	diff := cmp.Diff(want, config.SectionOf[settings](cfg).Architectures)
	if diff != "" {
		t.Error(diff)
	}
	of := func(etherType string) string { return "{name: a, key: destination, ethertype: " + etherType + "}" }
	const good = "{name: a, key: destination, ethertype: 0x0880}"
	for _, c := range [][2]string{
		{of("0x0800"), "IPv4"}, {of("2048"), "IPv4"}, {of("0x86DD"), "IPv6"}, {of("0x806"), "ARP"},
		{of("0x8100"), "VLANs"}, {of("0x88a8"), "VLANs"}, {of("0x9100"), "VLANs"}, {of("0x88cc"), "LLDP"},
		{of("0x88b5"), "fabric"}, {of("0x88b6"), "fabric"},
		{of("0880"), "with the 0x"}, {of("0x5dc"), "not an EtherType"}, {of("0x10000"), "not an EtherType"},
		{"[" + good + ", " + of("0x0881") + "]", "duplicate architecture"},
		{"[" + good + ", {name: b, key: destination, ethertype: 0x880}]", "duplicate EtherType"},
		{"{name: a, ethertype: 0x0880}", "no key"},
		{"{name: a, ethertype: 0x0880, key: source}", "destination or novagenesis"},
		{"{name: a, ethertype: 0x0880, key: {offset: 4}}", "no length"},
		{"{name: a, ethertype: 0x0880, key: {length: 65}}", "from 1 to 64"},
	} {
		_, err := config.Parse([]byte(box+c[0]+server), "/", new(settings))
		if err == nil || !strings.Contains(err.Error(), c[1]) || !strings.Contains(err.Error(), "line 4: box.carry") {
			t.Errorf("%s: got %v, want %q", c[0], err, c[1])
		}
	}
	if _, err := config.Parse([]byte(box+good), "/", new(settings)); err == nil || !strings.Contains(err.Error(), "names come from a route server") {
		t.Errorf("without a route server: %v", err)
	}
}

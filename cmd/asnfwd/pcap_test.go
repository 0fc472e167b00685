package main

import (
	"bytes"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
)

func TestPcapCommands(t *testing.T) {
	t.Chdir(t.TempDir())
	var plain bytes.Buffer
	w, packet := pcapgo.NewWriter(&plain), sample.PrototypeUDPRestored
	if w.WriteFileHeader(262144, layers.LinkTypeRaw) != nil ||
		w.WritePacket(gopacket.CaptureInfo{Timestamp: time.Unix(1, 0), CaptureLength: len(packet), Length: len(packet)}, packet) != nil {
		t.Fatal("cannot make a capture")
	}
	const box = "box:\n  edge: [eth0]\n  core: [eth1]\n"
	for name, text := range map[string]string{
		"plain": plain.String(), "rib": planInput, "bare": box, "static": box + "  static: {203.0.113.0/24: 1299}\n",
	} {
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for _, c := range []struct {
		line   string
		status int
		output string
	}{
		{"translate -c static plain core --json", 0, `"translated": 1`},
		{"translate -c static plain -", 0, "\x0b\x00\x05\x13"},
		{"translate -c bare --table rib plain -", 0, "\x0b\x00\xfe\xb0"},
		{"restore -c bare core -", 0, plain.String()},
		{"restore -c bare plain same", 0, "unchanged: plain"},
		{"translate -c bare plain out", 1, "add box.static"},
		{"restore -c bare rib core", 1, "rib: not a pcap or pcapng file"},
		{"restore -c bare missing core", 1, "missing: no such file"},
		{"restore -c bare core core", 2, "would overwrite the input core"},
		{"restore core out", 2, "needs -c FILE"},
		// None of the failures has touched the file.
		{"restore -c bare core out --json", 0, `"restored": 1`},
	} {
		var output strings.Builder
		status := cli.Execute(t.Context(), newRoot(), strings.Fields("pcap "+c.line), &output, &output)
		if status != c.status || !strings.Contains(output.String(), c.output) {
			t.Errorf("%s: status %d with %q, want %d with %q", c.line, status, output.String(), c.status, c.output)
		}
	}
}

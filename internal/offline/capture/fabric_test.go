package capture

import (
	"encoding/binary"
	"path/filepath"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
)

func TestTheDissectorReadsLabels(t *testing.T) {
	const key, stack = "\x88\xb6\x08\x00\x40\x00", "\x88\xb5\x08\x00"
	ip := string(sample.PrototypeUDPRestored)
	file := pcapFile(binary.LittleEndian, 1, make([]byte, 12),
		[]byte(key+strings.Repeat("\x00", 9)+"\x03\xc1\x8f"+ip), []byte(key+strings.Repeat("\xff", 12)+ip),
		[]byte(stack+"\x00\x01\x00\x01\x02\x01"+ip), []byte(stack+"\x00\x01\x00\x00"), []byte(key))
	args := []string{"-n", "-X", "lua_script:" + filepath.Join(need.Checkout(), "deploy/wireshark/asnfwd.lua"), "-r", "in", "-T", "fields", "-E", "separator=;"}
	for _, field := range strings.Fields("label hop_limit port cut_short") {
		args = append(args, "-e", "asnfwd_fabric."+field)
	}
	want := `246159;64;;;203.0.113.1
79228162514264337593543950335;64;;;203.0.113.1
;;1,258;;203.0.113.1
;;1;1;
;;;1;
`
	got := string(wireshark(t, file, "tshark", append(args, "-e", "ip.dst")...))
	if got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

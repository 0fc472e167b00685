package capture

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/translate"
)

func configuration(format string) *config.Config {
	return &config.Config{Range: fib.DefaultRange(), Box: &config.Box{
		Format: format, Protocol: 254,
		Static: map[netip.Prefix]uint32{netip.MustParsePrefix("203.0.113.0/24"): 65200},
		Native: []netip.Prefix{netip.MustParsePrefix("203.0.113.128/25")},
	}}
}

var (
	restoring   = Restoring(configuration(""))
	translating = sync.OnceValue(func() map[string]Work {
		works := map[string]Work{}
		for _, format := range []string{"ipip", "udp", "option"} {
			works[format], _ = Translating(configuration(format), nil)
		}
		return works
	})
)

// pcapFile writes packets behind a link header, in a pcap file of nanoseconds.
func pcapFile(order binary.AppendByteOrder, link uint32, header []byte, packets ...[]byte) []byte {
	file := order.AppendUint16(order.AppendUint16(order.AppendUint32(nil, magicNanoseconds), 2), 4)
	words := func(values ...uint32) {
		for _, v := range values {
			file = order.AppendUint32(file, v)
		}
	}
	words(0, 0, maxFrame, link)
	for i, packet := range packets {
		size := uint32(len(header) + len(packet))
		words(1_700_000_000, uint32(i), size, size)
		file = append(append(file, header...), packet...)
	}
	return file
}

func rawFile(packets ...[]byte) []byte { return pcapFile(binary.LittleEndian, 101, nil, packets...) }

func try(file []byte, work Work) ([]byte, Summary, error) {
	var out bytes.Buffer
	summary, err := Rewrite(bytes.NewReader(file), func() (io.Writer, error) { return &out, nil }, work)
	return out.Bytes(), summary, err
}

func rewrite(t *testing.T, file []byte, work Work) ([]byte, Summary) {
	t.Helper()
	out, summary, err := try(file, work)
	if err != nil {
		t.Fatal(err)
	}
	return out, summary
}

// wireshark runs one of Wireshark's programs with a capture as the file "in".
func wireshark(t *testing.T, file []byte, program string, args ...string) []byte {
	t.Helper()
	cmd := exec.Command(need.Program(t, program), args...)
	cmd.Dir = t.TempDir()
	if err := os.WriteFile(filepath.Join(cmd.Dir, "in"), file, 0o600); err != nil {
		t.Fatal(err)
	}
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil || strings.Contains(stderr.String(), "Lua") {
		t.Fatalf("%s: %v\n%s", cmd, err, stderr.String())
	}
	return out
}

func somePackets() (packets [][]byte) {
	r := rand.New(rand.NewPCG(5, 5))
	for range 100 {
		packet := sample.Random(r, sample.Pick(r, sample.Server, sample.Server, netip.MustParseAddr("203.0.113.200"), sample.Host)).Bytes()
		if r.IntN(5) == 0 {
			packet = sample.Damage(r, packet)
		}
		packets = append(packets, packet)
	}
	return packets
}

func TestRestoringGivesBackTheCapture(t *testing.T) {
	macs := make([]byte, 12)
	for name, link := range map[string]struct {
		number uint32
		header []byte
	}{
		"Ethernet": {1, slices.Concat(macs, []byte{8, 0})},
		"two tags": {1, slices.Concat(macs, []byte{0x88, 0xa8, 0, 1, 0x81, 0, 0, 2, 8, 0})},
		"cooked":   {113, slices.Concat(macs, []byte{0, 0, 8, 0})},
		"cooked 2": {276, slices.Concat([]byte{8, 0}, make([]byte, 18))},
		"raw":      {101, nil},
		"IPv4":     {228, nil},
		"loopback": {0, []byte{2, 0, 0, 0}},
		"PPP":      {9, []byte{0xff, 3, 0, 0x21}},
		"MPLS":     {1, slices.Concat(macs, []byte{0x88, 0x47, 0, 1, 0, 64, 0, 2, 1, 64})},
	} {
		t.Run(name, func(t *testing.T) {
			pcap := pcapFile(binary.LittleEndian, link.number, link.header, somePackets()...)
			for kind, file := range map[string][]byte{
				"pcap":   pcap,
				"pcapng": wireshark(t, pcap, "editcap", "-F", "pcapng", "-a", "2:a comment", "in", "-"),
			} {
				for format, work := range translating() {
					inCore, there := rewrite(t, file, work)
					plain, back := rewrite(t, inCore, restoring)
					if there.Packets != 100 || there.Translated < 30 || there.Reasons["plain"] < 30 || back.Restored != there.Translated {
						t.Errorf("%s, %s: %+v, then %+v", kind, format, there, back)
					}
					if !bytes.Equal(plain, file) {
						t.Errorf("%s, %s: the file came back changed", kind, format)
					}
				}
			}
		})
	}
}

func TestOtherFormsOfAFile(t *testing.T) {
	sent := sample.PrototypeUDP[20:]
	inCore := slices.Clone(sample.PrototypeUDP)
	inCore[8] = 64
	sample.Seal(inCore)
	var zipped bytes.Buffer
	z := gzip.NewWriter(&zipped)
	if _, err := z.Write(rawFile(sent)); err != nil || z.Close() != nil {
		t.Fatal(err)
	}
	order := binary.BigEndian
	simple := slices.Concat(words(order, blockSection, 28, byteOrderMagic, 1<<16, 0, 0, 28, blockInterface, 20, 101<<16, 0, 20, blockSimple, 64, 47),
		sent, []byte{0}, words(order, 64))
	for name, file := range map[string][]byte{
		"big-endian": pcapFile(binary.BigEndian, 101, nil, sent), "gzip": zipped.Bytes(), "simple block": simple,
	} {
		out, _ := rewrite(t, file, translating()["ipip"])
		out = wireshark(t, out, "editcap", "-F", "pcap", "in", "-")
		if !bytes.HasSuffix(out, inCore) {
			t.Errorf("%s became %x", name, out)
		}
	}
}

func TestShortSnapshots(t *testing.T) {
	file := wireshark(t, rawFile(sample.Datagram(sample.Server, 1000).Bytes()), "editcap", "-F", "nsecpcap", "-s", "64", "in", "-")
	inCore, there := rewrite(t, file, translating()["ipip"])
	plain, _ := rewrite(t, inCore, restoring)
	if there.Translated != 1 || len(inCore) != len(file)+20 || !bytes.Equal(plain[pcapHeader:], file[pcapHeader:]) {
		t.Errorf("%+v: %x became %x", there, file, plain)
	}
}

func TestBadFiles(t *testing.T) {
	pcap := rawFile(sample.PrototypeUDP, sample.PrototypeTCP)
	pcapng := wireshark(t, pcap, "editcap", "-F", "pcapng", "in", "-")
	for name, c := range map[string]struct {
		file []byte
		want string
	}{
		"empty":            {nil, "not a pcap or pcapng file"},
		"text":             {[]byte("dear diary, today I captured nothing"), "not a pcap or pcapng file"},
		"cut pcap":         {pcap[:len(pcap)-1], "packet 2: the file is cut short"},
		"cut after header": {pcap[:len(pcap)-len(sample.PrototypeTCP)], "packet 2: the file is cut short"},
		"cut pcapng":       {pcapng[:len(pcapng)-1], "packet 2: the file is cut short"},
		"absurd record":    {append(pcap[:len(pcap):len(pcap)], bytes.Repeat([]byte{0x7f}, 16)...), "packet 3: a pcap record is damaged"},
		"absurd block":     {append(pcapng[:len(pcapng):len(pcapng)], bytes.Repeat([]byte{0x7c}, 16)...), "packet 3: a pcapng block is damaged"},
		"Wi-Fi":            {pcapFile(binary.LittleEndian, 105, nil, sample.PrototypeUDP), "link type 105"},
	} {
		if _, _, err := try(c.file, restoring); !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}

	// Whatever is damaged, what does get written is a sound file.
	r := rand.New(rand.NewPCG(6, 6))
	for range 1000 {
		file := slices.Clone(sample.Pick(r, pcap, pcapng))
		file[r.IntN(len(file))] = sample.Pick[byte](r, 0, 1, 2, 3, 6, 0xff, byte(r.Uint32()))
		out, first, _ := try(file, restoring)
		if _, second, err := try(out, restoring); first.Packets > first.Reasons[otherLinkType] && (err != nil || second.Packets != first.Packets) {
			t.Fatalf("%x gave %x: %v", file, out, err)
		}
	}
}

func TestWiresharkDissector(t *testing.T) {
	changed := func(packet []byte, at int, to ...byte) []byte {
		packet = slices.Clone(packet)
		copy(packet[at:], to)
		sample.Seal(packet)
		return packet
	}
	overUDP := func(port uint16) []byte {
		b := translate.Box{Format: translate.UDP, Port: port}
		return b.Translate(append(make([]byte, b.Headroom()), sample.PrototypeTCP[20:]...), netip.MustParseAddr("11.0.254.176"))
	}
	file := pcapFile(binary.LittleEndian, 1, append(make([]byte, 12), 8, 0),
		sample.PrototypeUDP, sample.PrototypeTCPOption,
		changed(changed(sample.PrototypeTCP, 9, 4), 16, 11, 128, 2, 1),
		changed(sample.PrototypeUDP, 12, 10),
		sample.PrototypeUDPRestored,
		changed(sample.PrototypeUDP, 16, 240, 0, 0, 7),
		overUDP(0), overUDP(7000))
	dissect := func(options ...string) string {
		args := []string{"-n", "-X", "lua_script:" + filepath.Join(need.Checkout(), "deploy/wireshark/asnfwd.lua"), "-r", "in", "-Y", "asnfwd", "-T", "fields", "-E", "separator=,"}
		for _, field := range strings.Fields("frame.number asnfwd.format asnfwd.locator asnfwd.kind asnfwd.origin asnfwd.destination udp.dstport tcp.dstport asnfwd.source_mismatch") {
			args = append(args, "-e", field)
		}
		return string(wireshark(t, file, "tshark", append(args, options...)...))
	}
	want := `1,ipip,11.0.254.176,origin,65200,203.0.113.1,3000,,
2,option,11.0.254.176,origin,65200,203.0.113.1,,9000,
3,ipip,11.128.2.1,exit,,203.0.113.1,,3000,
4,ipip,11.0.254.176,origin,65200,203.0.113.1,3000,,1
7,udp,11.0.254.176,origin,65200,203.0.113.1,6080,3000,
`
	dissected := dissect()
	if dissected != want {
		t.Errorf("got\n%swant\n%s", dissected, want)
	}
	onOtherPort := dissect("-o", "asnfwd.port:7000")
	if !strings.HasSuffix(onOtherPort, "1\n8,udp,11.0.254.176,origin,65200,203.0.113.1,7000,3000,\n") {
		t.Errorf("with another port, got\n%s", onOtherPort)
	}
	got := dissect("-o", "asnfwd.range:240.0.0.0/4")
	if got != "6,ipip,240.0.0.7,origin,7,203.0.113.1,3000,,\n" {
		t.Errorf("with another range, got\n%s", got)
	}
}

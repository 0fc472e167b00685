package collector

import (
	"context"
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

// writeCapture writes 100 packets of 1,000 bytes to each of to4 and to6.
func writeCapture(t *testing.T) string {
	udp := func(length int) []byte { return pack([]uint16{5, 6, uint16(length), 0}, make([]byte, length-8)) }
	frames := [][]byte{
		pack(make([]byte, 12), []uint16{0x0800, 0x4500, 1000, 0, 0, 64<<8 | 17, 0}, 10<<24|1, to4, udp(980)),
		pack(make([]byte, 12), []uint16{0x86dd, 0x6000, 0, 960, 17<<8 | 64}, to6.Next(), to6, udp(960)),
	}
	file := pack([]uint16{0xa1b2, 0xc3d4, 2, 4}, 0, 0, 0xffff, 1)
	for _, frame := range slices.Repeat(frames, 100) {
		file = append(binary.BigEndian.AppendUint32(file, uint32(time.Now().Unix())), pack(0, len(frame), len(frame), frame)...)
	}
	path := filepath.Join(t.TempDir(), "traffic.pcap")
	if err := os.WriteFile(path, file, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestRealExporters(t *testing.T) {
	pmacct := func(plugin, more string) func(string, string) []string {
		return func(capture, to string) []string {
			config := capture + ".conf"
			_ = os.WriteFile(config, fmt.Appendf(nil, "pcap_savefile: %s\npcap_savefile_wait: true\nplugins: %s\n%[2]s_receiver: %s\n%s\n", capture, plugin, to, more), 0o600)
			return []string{"pmacctd", "-f", config}
		}
	}
	softflowd := func(flags ...string) func(string, string) []string {
		return func(capture, to string) []string {
			return append([]string{"softflowd", "-d", "-c", "none", "-r", capture, "-n", to}, flags...)
		}
	}
	for name, c := range map[string]struct {
		command  func(capture, collector string) []string
		families int
	}{
		"softflowd, NetFlow 5":              {softflowd("-v", "5"), 1},
		"softflowd, NetFlow 9, one in five": {softflowd("-v", "9", "-s", "5"), 2},
		"softflowd, IPFIX, one in five":     {softflowd("-v", "10", "-s", "5"), 2},
		"pmacct, sFlow":                     {pmacct("sfprobe", "sampling_rate: 1"), 2},
	} {
		t.Run(name, func(t *testing.T) {
			loopback := netip.MustParseAddr("127.0.0.1")
			var collector Collector
			collector.SetSources(map[netip.Addr]netip.Addr{loopback: loopback})
			if err := collector.Listen(netip.AddrPortFrom(loopback, 0)); err != nil {
				t.Fatal(err)
			}
			defer collector.Close()
			args := c.command(writeCapture(t), collector.socket.LocalAddr().String())
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			cmd := exec.CommandContext(ctx, need.Program(t, args[0]), args[1:]...)
			cmd.Cancel = func() error { return cmd.Process.Signal(os.Interrupt) }
			if err := cmd.Start(); err != nil {
				t.Fatal(err)
			}
			// sFlow counts the Ethernet header too, and its last samples may stay in the exporter.
			var got [2]float64
			for slices.Min(got[:c.families]) < 90_000 && ctx.Err() == nil {
				time.Sleep(200 * time.Millisecond)
				for family, tally := range collector.Take()[loopback] {
					if tally != nil && tally.Busiest(1)[0].To == []netip.Addr{to4, to6}[family] {
						got[family] += tally.Bytes
					}
				}
			}
			cancel()
			_ = cmd.Wait() // It may have been interrupted.
			counts := collector.Counts(loopback)
			if slices.Min(got[:c.families]) < 90_000 || slices.Max(got[:]) > 103_000 || counts.Bad > 0 {
				t.Errorf("counted %v bytes of 100,000 in each family; %+v", got, counts)
			}
		})
	}
}

package sflow

import (
	"cmp"
	"encoding/csv"
	"fmt"
	"math"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// pageBlock returns the block of the manual's page that starts with a comment.
func pageBlock(t *testing.T, comment string) string {
	text, err := os.ReadFile("../../docs/features/sflow.md")
	must(t, err)
	_, rest, found := strings.Cut(string(text), "\n# "+comment+"\n")
	if !found {
		t.Fatalf("the page has no block %q", comment)
	}
	block, _, _ := strings.Cut(rest, "```")
	return block
}

// totals has packets and bytes by destination, by exit and by origin.
type totals map[string][2]float64

func (all totals) add(destination, exit, origin string, packets, bytes float64) {
	for _, key := range []string{"destination " + destination, "exit " + exit, "origin " + origin} {
		all[key] = [2]float64{all[key][0] + packets, all[key][1] + bytes}
	}
}

// readTotals takes lines of destination, exit, origin, packets and bytes, in some order.
func readTotals(t *testing.T, text string, columns [5]int) totals {
	reader := csv.NewReader(strings.NewReader(strings.ReplaceAll(text, " ", "")))
	lines, err := reader.ReadAll()
	must(t, err)
	all := totals{}
	for _, line := range lines {
		if line[columns[3]] == "PACKETS" {
			continue
		}
		packets, badPackets := strconv.ParseFloat(line[columns[3]], 64)
		bytes, badBytes := strconv.ParseFloat(line[columns[4]], 64)
		must(t, cmp.Or(badPackets, badBytes))
		all.add(line[columns[0]], line[columns[1]], line[columns[2]], packets, bytes)
	}
	return all
}

// Each destination gets 16,000 packets at 1 in 4, so 5% is six standard deviations.
func TestPmacctAndNfdumpHaveTheRightTotals(t *testing.T) {
	t.Parallel()
	for _, datapath := range []string{"xdp", "tun"} {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			collect(t, datapath)
		})
	}
}

func collect(t *testing.T, datapath string) {
	const rate, rounds, perRound = 4, 80, 200
	flows := []struct {
		to               netip.Addr
		upstream, origin int
		size             int
	}{
		{lab.Addrs("20.1.0.1")[0], 0, 65201, 100},
		{lab.Addrs("20.2.0.1")[0], 0, 4200000002, 1400},
		{lab.Addrs("20.3.0.1")[0], 1, 65201, 600},
		{lab.Addrs("20.4.0.1")[0], 2, 65204, 900},
		{lab.IPv6.Addrs("20.5.0.1")[0], 1, 65205, 1200},
		{lab.IPv6.Addrs("20.6.0.1")[0], 2, 65204, 200},
	}
	options := lab.StandardOptions{Datapath: datapath + ",tun,tun", IPv6: true}
	for _, f := range flows {
		prefix := netip.PrefixFrom(f.to, [...]int{24, 48}[lab.FamilyOf(f.to)]).Masked()
		options.Routes[f.upstream] = append(options.Routes[f.upstream], fmt.Sprint(prefix, " ", f.origin))
	}
	s := lab.StartStandard(t, options)
	box, node := s.Boxes[0], s.Node("feed")
	for _, f := range flows {
		s.Host.WaitReach(fmt.Sprint("srv", f.upstream+1), f.to.String())
	}

	table, directory := filepath.Join(node.Dir, "flows.csv"), filepath.Join(node.Dir, "flows")
	must(t, os.Mkdir(directory, 0o755))
	// The pipe holds all of the samples, so the plugin may fall behind.
	settings := strings.Replace(pageBlock(t, "/etc/pmacct/sfacctd.conf"), "/var/log/flows.csv", table, 1) + "plugin_pipe_size: 64000000\n"
	pmacct := node.Start("sfacctd", "-f", node.WriteFile("sfacctd.conf", settings))
	nfdump := node.Start("sfcapd", "-p", "6344", "-w", directory)
	pmacct.WaitOutput("waiting for sFlow data")
	pmacct.WaitOutput("cache entries")
	waitListening(s.Lab, node, 6344)
	box.Reload(s.BoxConfig(0) + fmt.Sprintf("  sflow: {collectors: [%[1]s, %[1]s:6344], rate: %d}\n", lab.FeedAddress, rate))
	s.Wait("the reload", func() error { return lab.Equal(exportOf(box).Rate, rate) })

	sent, conn := totals{}, s.Host.ListenUDP("[::]:0")
	for i := range lab.Upstreams {
		s.Node(fmt.Sprint("srv", i+1)).ListenUDP("[::]:9")
	}
	// One round's samples fit a socket buffer of the default size.
	for range rounds {
		before := exportOf(box).Samples
		for _, f := range flows {
			send(t, conn, f.to, 9, f.size, perRound)
			exit := lab.FamilyOf(f.to).Addr(lab.Upstreams[f.upstream].Address)
			sent.add(f.to.String(), exit.String(), fmt.Sprint(f.origin), perRound, float64(perRound*(f.size+frameOverhead)))
		}
		s.Wait("the round's samples", func() error { return lab.Equal(exportOf(box).Samples-before > len(flows)*perRound/rate/2, true) })
		waitRead(s.Lab, node)
	}
	box.Stop()
	waitRead(s.Lab, node)

	nfdump.Stop()
	listing := node.Run("nfdump", "-R", directory, "-q", "-N", "-6", "-o", "fmt:%da,%nh,%das,%pkt,%byt")
	must(t, compare(t, "nfdump", readTotals(t, listing, [5]int{0, 1, 2, 3, 4}), sent))
	pmacct.Signal(syscall.SIGINT)
	_ = pmacct.Wait() // Its status after a signal differs between versions.
	text, err := os.ReadFile(table)
	must(t, err)
	must(t, compare(t, "pmacct", readTotals(t, string(text), [5]int{2, 1, 0, 3, 4}), sent))
}

func compare(t *testing.T, collector string, got, sent totals) error {
	worst := 0.0
	for key, want := range sent {
		for unit, name := range []string{"packets", "bytes"} {
			deviation := math.Abs(got[key][unit]/want[unit] - 1)
			if deviation > 0.05 {
				return fmt.Errorf("%s has %.0f %s for the %s, and %.0f were sent; its totals are %v", collector, got[key][unit], name, key, want[unit], got)
			}
			worst = max(worst, deviation)
		}
	}
	t.Logf("%s: %d totals, the worst %.1f%% off", collector, len(sent), 100*worst)
	return nil
}

package health

import (
	"bytes"
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/check"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/tables"
	"github.com/asnfwd/asnfwd/translate"
)

// The host is given what nobody at the edge could know: the nonce of each check.
func TestNoAnswerIsAcceptedFromAnEdgePort(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.StandardOptions{Datapath: "tun"}).start()
	n.dropInCore("oifname box3 " + n.toLocators())
	n.waitPath(exit3, "down")
	core, socket := n.Node("r1").Capture("box1"), n.Host.ListenUDP(lab.HostAddress+":7000")
	seen, forged := 0, 0
	n.Wait("a dozen rounds of forged answers", func() error {
		frames := core.Frames()
		for _, f := range frames[seen:] {
			const inner = 14 + 20
			if !bytes.Contains(f.Data, []byte(translate.CheckMagic+"\x00")) || !bytes.HasSuffix(f.Data[:inner], []byte{3, 13}) {
				continue
			}
			c, _ := check.Parse(f.Data[inner:])
			answer := c.AppendAnswer(nil, check.Answer{Nonce: c.Nonce, Up: true})
			if _, err := socket.WriteToUDPAddrPort(answer[len(answer)-check.PayloadSize:], c.ReplyTo); err != nil {
				return err
			}
			forged++
		}
		seen = len(frames)
		return lab.Equal(forged >= 24, true)
	})
	p := n.path(exit3)
	if p.State != "down" || strings.Contains(n.Boxes[0].Output(), "succeed again") {
		t.Errorf("the path is %+v", p)
	}
}

// One router on the LAN has all 200 next hops.
func TestAnExchangeGetsFewARPRequests(t *testing.T) {
	t.Parallel()
	for _, datapath := range []string{"xdp", "tun"} {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			l := lab.New(t, lab.Topology{Links: []lab.Link{
				lab.Cable("box edge 100.64.0.1/16", "members eth0 100.64.0.2/16"),
				lab.Cable("box core 10.0.1.2/24", "feed eth0 10.0.1.1/24"),
			}})
			var table tables.Table
			var addresses []string
			for i := range byte(200) {
				exit := netip.AddrFrom4([4]byte{100, 64, 1, i + 1})
				addresses = append(addresses, fmt.Sprintf("address add %v/16 dev eth0", exit))
				table = append(table, tables.Route{Prefix: netip.PrefixFrom(netip.AddrFrom4([4]byte{20, i, 0, 0}), 16), Peer: lab.Upstreams[0], Exit: exit, ASPath: []uint32{65101}})
			}
			l.Node("members").IP(addresses...)
			file := filepath.Join(l.Dir, "table.mrt")
			if err := table.WriteMRT(file); err != nil {
				t.Fatal(err)
			}
			lan, began := l.Node("members").Capture("eth0"), time.Now()
			box := l.Node("box").StartAsnfwd("asn: 65000\nrouter_id: 10.0.1.2\nbgp: {neighbors: [{address: 10.0.1.1, asn: 65000, role: feed, passive: true}]}\n" +
				"route_server: {}\nbox: {edge: [edge], core: [core], datapath: " + datapath + "}")
			l.Node("feed").Start(lab.FastBinary(t), "replay", file, "--to", "10.0.1.2", "--asn", "65000")
			box.WaitReady()

			requests, asked := 0, map[string]bool{}
			l.Wait("every next hop to be probed", func() error {
				requests = 0
				for _, f := range lan.Frames() {
					if !f.Outgoing && bytes.HasPrefix(f.Data[12:], []byte{8, 6, 0, 1, 8, 0, 6, 4, 0, 1}) {
						requests, asked[string(f.Data[38:42])] = requests+1, true
					}
				}
				return lab.Equal(len(asked), len(table))
			})
			// A busy machine can only lower the rate.
			rate := float64(requests) / time.Since(began).Seconds()
			t.Logf("%d requests, %.1f a second", requests, rate)
			if rate >= 20 || requests > 2*len(table) {
				t.Error("want fewer than 20 a second, and each next hop asked about once")
			}
		})
	}
}

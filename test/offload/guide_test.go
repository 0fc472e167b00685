package offload

import (
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/offload/offloadlab"
)

// TestTheTutorial runs the guide's configuration and its asnfwd commands, with
// softflowd as the switch's exporter.
func TestTheTutorial(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile(filepath.Join(need.Checkout(), "docs/guide/offload.md"))
	if err != nil {
		t.Fatal(err)
	}
	block := func(name string) string {
		return regexp.MustCompile("(?s)```yaml\n# " + name + "\n(.*?)```").FindStringSubmatch(string(page))[1]
	}
	n := newNetwork(t, offloadlab.Options{Budgets: []int{10}, OneMachine: true})
	server := n.Servers[0]
	server.WriteConfig("http: " + lab.HTTPAddress + "\nhttp_page: true\n" + strings.Replace(block("border.yaml"), "interval: 60s", "interval: 1s", 1))
	n.Start()
	n.StartSoftflowd("10")

	stream := n.Host.Stream(1000, lab.Addrs(busy1, alsoBusy1, busy2)...)
	n.Wait("all traffic to bypass the box", func() error {
		before := n.SentToBox()
		stream.Continue(300)
		return lab.Equal(n.SentToBox()-before < 10 && offloadlab.StatusOf(server).Share > 0.99, true)
	})
	stream.Stop()
	status := offloadlab.StatusOf(server)
	routes := n.Offloaded()
	maps.DeleteFunc(routes, func(p netip.Prefix, _ netip.Addr) bool { return p.Addr().Is6() }) // The tutorial leaves IPv6 alone.
	if status.Routes != len(routes) || status.Budget != 16000 || status.Samples == 0 || status.BadDatagrams > 0 {
		t.Errorf("the route server says %+v, and the switch has %v", status, routes)
	}

	files := strings.NewReplacer(
		"border.yaml", server.Config,
		"rib.txt", server.Node.WriteFile("rib.txt", n.FRR.Vtysh("show bgp ipv4 unicast json")),
		"traffic.csv", server.Node.WriteFile("traffic.csv", busy1+",1000\n"))
	var printed string
	for _, command := range regexp.MustCompile(`(?m)^(sudo )?asnfwd (.*)$`).FindAllStringSubmatch(string(page), -1) {
		args := strings.Fields(files.Replace(command[2]))
		if command[1] == "" {
			printed += server.Node.Run(lab.Binary(t), args...)
		} else {
			printed += server.Run(args...)
		}
	}
	printed += server.Node.Run("curl", "-s", "http://"+lab.HTTPAddress+"/metrics", "http://"+lab.HTTPAddress+"/")
	for _, want := range []string{
		"Offload with room for 16,000 routes", "no source check or firewall", "table-map asnfwd-fib", "active", "20.0.0.0/15",
		fmt.Sprintf(`asnfwd_offload_share{family="ipv4",router=%q}`, offloadlab.SwitchAddress), `id="offload"`,
	} {
		if !strings.Contains(printed, want) {
			t.Errorf("no %q in:\n%s", want, printed)
		}
	}
}

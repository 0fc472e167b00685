package deploy

import (
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/border/borderlab"
	"github.com/asnfwd/asnfwd/test/lab"
)

// readBorderGuide returns the blocks of commands that take the first step, and those that undo it.
func readBorderGuide(t *testing.T) (steps, undo []string) {
	page, err := os.ReadFile(filepath.Join(need.Checkout(), "docs/guide/border.md"))
	must(t, err)
	blocks := func(text string) (scripts []string) {
		for _, m := range regexp.MustCompile("(?ms)^```sh\n(.*?)^```$").FindAllStringSubmatch(text, -1) {
			scripts = append(scripts, m[1])
		}
		return scripts
	}
	before, after, _ := strings.Cut(string(page), "## Undo it")
	return blocks(before), blocks(after)
}

func bootBorder(t *testing.T, n *borderlab.Network) machine {
	ports := append([]string{"lo " + borderlab.Loopback + "/32"}, borderlab.Ports...)
	m := boot(t, n.Lab, "border", ports...)
	_, err := m.inNetwork("sysctl -w net.ipv6.conf.all.disable_ipv6=0 net.ipv6.conf.all.forwarding=1")
	must(t, err)
	script := allowXDP
	for _, p := range ports {
		port, address, _ := strings.Cut(p, " ")
		script += "ip address add " + lab.IPv6.Text(address) + " dev " + port + " nodad\n"
	}
	run(t, "docker", "cp", packageFile(runtime.GOARCH+".deb"), m.id+":/root/")
	m.run(t, script+"cat >/etc/frr/frr.conf <<'END'\n"+borderlab.FRR()+"END\nsed -i s/^bgpd=no/bgpd=yes/ /etc/frr/daemons; systemctl start frr")
	n.WaitConverged()
	return m
}

func TestTheBorderGuideLosesNoPacket(t *testing.T) {
	needDocker(t)
	t.Parallel()
	built(t, buildNodeImage, buildPackages)
	steps, undo := readBorderGuide(t)
	if len(steps) != 5 || !strings.Contains(steps[1], borderlab.Config) {
		t.Fatalf("want five steps, the second with the lab's configuration; got %q", steps)
	}
	n := borderlab.New(t, 50, "")
	border := bootBorder(t, n)
	waitKernelRoutes := func(want int) {
		n.Wait("BGP's routes in the kernel", func() error {
			return lab.Equal(strings.Count(border.run(t, "ip route; ip -6 route"), "proto bgp"), want)
		})
	}
	const customerRoutes = 2
	waitKernelRoutes(n.Prefixes + customerRoutes)
	table, traffic := n.Node("customer").BGPRoutes(), n.StartTraffic()
	follow := func(scripts []string) {
		for _, script := range scripts {
			t.Log(script, border.run(t, script))
			traffic.Continue()
			must(t, lab.EqualMaps(n.Node("customer").BGPRoutes(), table))
		}
	}

	follow(steps)
	waitKernelRoutes(customerRoutes)
	traffic.Continue()
	s := parseStatus(t, border.run(t, "asnfwd status --json"))
	if s.Datapath != "xdp" || s.Counters["plain"] == 0 || s.IPv6.Counters["plain"] == 0 || len(s.Warnings) > 0 {
		t.Errorf("want plain forwarding on XDP and no warning, got %s (%s), %v, %q", s.Datapath, s.DatapathReason, s.Counters, s.Warnings)
	}

	follow(undo)
	waitKernelRoutes(n.Prefixes + customerRoutes)
	traffic.Stop(t, true)
}

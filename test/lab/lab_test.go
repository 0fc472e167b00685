package lab_test

import (
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

func pair() lab.Topology {
	return lab.Topology{
		Links: []lab.Link{
			lab.Cable("a eth0 10.0.1.1/24", "r a 10.0.1.2/24"),
			lab.LAN("lan", "r lan 10.0.2.1/24", "b eth0 10.0.2.2/24", "c eth0 10.0.2.3/24"),
		},
		Routes: map[string][]string{
			"a": {"default via 10.0.1.2"},
			"r": {"default via 10.0.2.2"},
			"b": {"default via 10.0.2.1"},
			"c": {"default via 10.0.2.1"},
		},
		Internet: []string{"b", "c"},
		Inside:   []string{"10.0.0.0/8"},
	}
}

func TestStreamSeesPathAndLoss(t *testing.T) {
	l := lab.New(t, pair())
	to := netip.MustParseAddr("203.0.113.1")
	capture := l.Node("b").Capture("eth0")
	l.Node("a").Transfer(l.Node("b"), to.String(), 1<<20)
	capture.Wait("a TCP segment", func(f lab.Frame) bool { return f.Destination() == to })

	stream := l.Node("a").Stream(1000, to)
	stream.WaitAt("b", to)
	l.Node("r").IP("route replace default via 10.0.2.3")
	stream.WaitAt("c", to)
	l.Node("r").NFT("table ip t { chain c { type filter hook forward priority 0; numgen inc mod 1000000 < 7 drop; }; }")
	stream.Continue(50)
	report := stream.Stop()
	path := report.Path(to)
	if report.Lost != 7 || report.Outage() == 0 || !slices.Equal(path, []string{"b", "c"}) {
		t.Errorf("%v, by %v; want 7 lost, by b and then c", report, path)
	}
}

func TestNothingIsLeftBehind(t *testing.T) {
	var node *lab.Node
	var pid int
	t.Run("lab", func(t *testing.T) {
		node = lab.New(t, pair()).Node("a")
		pid = node.Start("sleep", "60").PID()
	})
	if node == nil {
		t.Skip("no lab was made")
	}
	for _, path := range []string{node.Dir, "/run/netns/" + node.Namespace} {
		if _, err := os.Stat(path); err == nil {
			t.Errorf("%s is still there", path)
		}
	}
	if syscall.Kill(pid, 0) == nil {
		t.Errorf("process %d is still there", pid)
	}
}

func TestRoutersPeer(t *testing.T) {
	l := lab.New(t, pair())
	l.Node("r").StartFRR(lab.FRRCore(65000, "10.0.2.1", "10.0.2.2", "10.0.2.3"))
	l.Node("b").StartBIRD(`router id 10.0.2.2;
protocol device {}
protocol static { ipv4; route 20.0.0.0/8 blackhole; }
protocol bgp { local as 65000; neighbor 10.0.2.1 as 65000; direct; ipv4 { export all; }; }`)
	open := l.Node("c").StartOpenBGPD("AS 65000\nrouter-id 10.0.2.3\nnetwork 21.0.0.0/8\nneighbor 10.0.2.1 {\n remote-as 65000\n}\nallow to any\n")
	l.Node("r").WaitRoute("20.0.0.0/8", "10.0.2.2")
	l.Node("r").WaitRoute("21.0.0.0/8", "10.0.2.3")
	out := open.Control("show")
	if !strings.Contains(out, "10.0.2.1") {
		t.Errorf("bgpctl does not list the neighbor:\n%s", out)
	}
}

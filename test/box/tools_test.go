package box

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
)

var timings = regexp.MustCompile(`(?m) *(time[= ])?[0-9.]+ ?ms|^rtt .*$`)

// seen runs a tool and returns what it printed, less the timings.
func seen(n *lab.Node, program string, args ...string) string {
	out, err := n.Try(program, args...)
	if err != nil {
		_, out, _ = strings.Cut(err.Error(), ": ") // after the command, which names the lab
	}
	return timings.ReplaceAllString(out, "")
}

var traceMethods = []string{"default", "icmp", "tcp"} // the default is UDP

// trace runs traceroute once for each hop of the chain. In a single run the
// probes share a raw socket, and Linux can flag an ICMP error on it just after
// traceroute has read that error. Traceroute then spins, and never reads the
// destination's answer.
func trace(from *lab.Node, method, to string) (route string) {
	for _, hop := range []string{"1", "2", "3", "4", "5", "6"} {
		route += seen(from, "traceroute", "-n", "-q1", "-w20,0,0", "-M", method, "-f", hop, "-m", hop, to)
	}
	return route
}

// observe returns what ordinary tools show of a chain, by tool.
func observe(t *testing.T, c *lab.Chain) map[string]string {
	for _, program := range []string{"ping", "traceroute", "tracepath", "iperf3", "curl"} {
		need.Program(t, program)
	}
	f := familyOf(c.Lab)
	host, server, full := f.Text(host), f.Text(server), [...]string{lab.IPv4: "1472", lab.IPv6: "1452"}[f]
	answerEveryProbe(c)
	// A core router's own answers take its default, in the plain chain too.
	for router, box := range map[string]string{"r1": "10.0.1.2", "r2": "10.0.2.2"} {
		if strings.Contains(c.Node(router).Run("ip", familyFlag(f), "rule"), "lookup 100") {
			continue
		}
		c.Node(router).Run("ip", familyFlag(f), "rule", "add", "iif", "lo", "table", "100")
		c.Node(router).IP(f.Text("route add default via " + box + " table 100"))
	}
	shown := map[string]string{}
	for from, to := range map[*lab.Node]string{c.Host: server, c.Server: host} {
		for _, command := range []string{
			"ping -n -c1 -W20",
			"ping -n -c1 -W20 -M do -s " + full,
			"ping -n -c1 -W20 -s 20000",
			"ping -n -c1 -W20 -t 4",
			"tracepath -n",
		} {
			words := strings.Fields(command + " " + to)
			shown[command+" "+to] = seen(from, words[0], words[1:]...)
		}
		for _, method := range traceMethods {
			shown["traceroute by "+method+" to "+to] = trace(from, method, to)
		}
	}

	page := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(page)
	web := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.Copy(w, bytes.NewReader(page))
	})}
	listener := c.Server.Listen(net.JoinHostPort(server, "80"))
	var serving sync.WaitGroup
	serving.Go(func() { _ = web.Serve(listener) })
	shown["curl"] = fmt.Sprintf("%x", sha256.Sum256([]byte(c.Host.Run("curl", "-sS", "--noproxy", "*", "-m", "30", "http://"+listener.Addr().String()+"/"))))
	_ = web.Close()
	serving.Wait()

	shown["iperf3"] = iperf(t, c, "5201", "-n", "2M")
	shown["iperf3 -u"] = iperf(t, c, "5202", "-u", "-k", "50", "-l", full, "-b", "10M")
	return shown
}

func iperf(t *testing.T, c *lab.Chain, port string, args ...string) string {
	t.Helper()
	c.Server.Start("iperf3", "-s", "-1", "--forceflush", "-p", port).WaitOutput("listening")
	var result struct {
		Start struct {
			MSS int `json:"tcp_mss_default"`
		}
		End struct {
			Sum struct {
				Lost int `json:"lost_packets"`
			}
		}
		Error string
	}
	out := c.Host.Run("iperf3", append([]string{"-c", serverOf(c).String(), "-p", port, "-J"}, args...)...)
	if err := json.Unmarshal([]byte(out), &result); err != nil {
		t.Fatal(err)
	}
	return fmt.Sprintf("%+v", result)
}

// With room in the core, no tool can tell the boxes from plain routers.
func TestOrdinaryToolsSeeAPlainNetwork(t *testing.T) {
	t.Parallel()
	plain := map[lab.Family]map[string]string{}
	for _, f := range lab.Families {
		plain[f] = observe(t, startChain(t, lab.ChainOptions{IPv6: f == lab.IPv6}))
		for _, method := range traceMethods {
			to := f.Text(server)
			route := plain[f]["traceroute by "+method+" to "+to]
			if strings.Contains(route, "*") || strings.Contains(route, " 5  "+to+"\n") || !strings.Contains(route, " 6  "+to+"\n") {
				t.Fatalf("by %s, the plain chain is not six hops long:\n%s", method, route)
			}
		}
	}
	everyVariant(t, func(t *testing.T, v variant) {
		c := startChain(t, v.options())
		for tool, got := range observe(t, c) {
			want := plain[v.family()][tool]
			if got != want {
				t.Errorf("%s shows\n%s\nbut on the plain chain\n%s", tool, got, want)
			}
		}
		for _, box := range c.Boxes {
			s := box.Status()
			if s.Datapath != v.datapath || len(s.Warnings) > 0 || counters(box)["translated"] == 0 || counters(box)["restored"] == 0 {
				t.Errorf("%s: %+v", box.Node.Name, s)
			}
		}
	})
}

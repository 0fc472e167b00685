package filters

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
)

const (
	exaAddress, goAddress = lab.FeedAddress, "10.0.0.101"
	far                   = "20.1.0.1"
)

// detected is the standard lab with a box on each datapath, and a detector on the node feed.
type detected struct {
	*lab.Standard
	t      *testing.T
	server *lab.Daemon
}

func startDetected(t *testing.T, neighbor string) *detected {
	t.Parallel()
	routes := [3][]string{{"20.1.0.0/16 65200", lab.IPv6.Text("20.1.0.0/16") + " 65200"}}
	s := lab.StartStandard(t, lab.StandardOptions{Datapath: "xdp,tc,tun", IPv6: true, Routes: routes})
	d := &detected{s, t, s.RouteServers[0]}
	s.Node("feed").IP("address add " + goAddress + "/24 dev lan0")
	before, after, _ := strings.Cut(s.RouteServerConfig(0), "    - {")
	reload(s.Lab, d.server, before+"    - {"+neighbor+", role: feed, passive: true, flowspec: true}\n    - {"+after)
	return d
}

type crossing struct{ from, to, address string }

// crossings enter the network by each box in turn.
var crossings = []crossing{{"host", "srv1", far}, {"srv1", "host", lab.HostAddress}, {"srv3", "host", lab.HostAddress}}

// waitFate waits until datagrams from a port pass by each way, or by none, while those from another port pass.
func (d *detected) waitFate(f lab.Family, port int, pass bool, ways ...crossing) {
	d.t.Helper()
	anyAddress := [...]string{"0.0.0.0", "[::]"}[f]
	for _, c := range ways {
		to := &net.UDPAddr{IP: f.Addrs(c.address)[0].AsSlice(), Port: 4000}
		listener := d.Node(c.to).ListenUDP(anyAddress + ":4000")
		tested, other := d.Node(c.from).ListenUDP(fmt.Sprint(anyAddress, ":", port)), d.Node(c.from).ListenUDP(anyAddress+":4001")
		round := byte(0)
		d.Wait(fmt.Sprintf("%v from port %d of %s to pass: %t", f, port, c.from, pass), func() error {
			round++
			_, err := tested.WriteToUDP([]byte{round}, to)
			_, err2 := other.WriteToUDP([]byte{round}, to)
			seen := map[int]bool{}
			for b := make([]byte, 1); len(seen) < 2 && listener.SetReadDeadline(time.Now().Add(100*time.Millisecond)) == nil; {
				_, source, late := listener.ReadFromUDP(b)
				if late != nil {
					break
				}
				if b[0] == round {
					seen[source.Port] = true
				}
			}
			return errors.Join(err, err2, lab.Equal([2]bool{seen[port], seen[4001]}, [2]bool{pass, true}))
		})
		if err := errors.Join(listener.Close(), tested.Close(), other.Close()); err != nil {
			d.t.Fatal(err)
		}
	}
}

func (d *detected) waitRules(daemon *lab.Daemon, want ...string) {
	d.t.Helper()
	d.Wait("the rules of "+daemon.Node.Name, func() error {
		var got []string
		for _, r := range rulesOf(daemon) {
			got = append(got, r.Rule+": "+r.Action+", "+r.State)
		}
		return lab.Equal(strings.Join(got, "\n"), strings.Join(want, "\n"))
	})
}

func TestFlowSpecFromExaBGP(t *testing.T) {
	d := startDetected(t, "address: "+exaAddress+", asn: 65000")
	feed := d.Node("feed")
	exa := feed.Start("env", "-C", feed.Dir, "exabgp.daemon.user=root", "exabgp.api.cli=false", need.Program(t, "exabgp"), feed.WriteFile("exabgp.conf", `
neighbor 10.0.0.201 {
	router-id 10.0.0.100; local-address 10.0.0.100; local-as 65000; peer-as 65000;
	family { ipv4 flow; ipv6 flow; }
	flow {
		route a { match { source 0.0.0.0/0; protocol udp; source-port [ =123 >=5000&<=5010 ]; } then { discard; } }
		route b { match { source ::/0/0; next-header udp; source-port =123; } then { discard; } }
		route c { match { destination 20.1.0.0/16; source-port =5005; } then { accept; } }
		route d { match { destination 198.51.100.0/24; source-port =5005; } then { rate-limit 1000000; } }
		route e { match { destination 20.1.0.1/32; } then { redirect 65000:1; } }
		route f { match { destination 100.64.0.0/16; protocol tcp; } then { discard; } }
	}
}`))
	enforced := []string{
		"to 20.1.0.0/16 from_port 5005: accept, active",
		"to 100.64.0.0/16 protocol tcp: drop, active",
		"to 198.51.100.0/24 from_port 5005: limit, active",
		"from 0.0.0.0/0 protocol udp from_port 123,5000-5010: drop, active",
		"from ::/0 protocol udp from_port 123: drop, active",
	}
	d.waitRules(d.server, append([]string{"to 20.1.0.1/32: accept, unsupported"}, enforced...)...)
	for _, box := range d.Boxes {
		d.waitRules(box, enforced...)
	}
	for _, f := range lab.Families {
		d.waitFate(f, 123, false, crossings...)
	}
	d.waitFate(lab.IPv4, 5010, false, crossings...)
	d.waitFate(lab.IPv4, 5005, true, crossings...)
	d.Wait("the route server to sum its boxes' counts", func() error {
		var sum uint64
		for _, box := range d.Boxes {
			if rulesOf(box)[3].Packets == 0 {
				return fmt.Errorf("%s has counted nothing", box.Node.Name)
			}
			sum += rulesOf(box)[3].Packets
		}
		return lab.Equal(rulesOf(d.server)[4].Packets, sum)
	})

	// With the route server gone, only what it has stored can give a box its rules.
	d.server.Kill()
	d.Boxes[0].Kill()
	d.Boxes[0].Start()
	d.waitRules(d.Boxes[0], enforced...)
	d.waitFate(lab.IPv4, 123, false, crossings...)
	d.server.Start()
	d.waitRules(d.server, append([]string{"to 20.1.0.1/32: accept, unsupported"}, enforced...)...)
	d.WaitReady()

	exa.Stop()
	for _, f := range lab.Families {
		d.waitFate(f, 123, true, crossings...)
	}
}

func TestFlowSpecFromGoBGPIsValidated(t *testing.T) {
	d := startDetected(t, "address: "+goAddress+", asn: 65300, multihop: 5, next_hop: 100.64.2.1")
	config := `[global.config]
as = 65300
router-id = "10.0.0.101"
port = -1
[[neighbors]]
[neighbors.config]
neighbor-address = "10.0.0.201"
peer-as = 65000
[neighbors.transport.config]
local-address = "10.0.0.101"
[neighbors.timers.config]
connect-retry = 1
`
	for _, family := range []string{"ipv4-unicast", "ipv4-flowspec", "ipv6-flowspec"} {
		config += "[[neighbors.afi-safis]]\n[neighbors.afi-safis.config]\nafi-safi-name = \"" + family + "\"\n"
	}
	g := d.Node("feed").StartGoBGP(config)
	const rule, text = "match destination 20.1.0.1/32 protocol udp source-port ==123 then discard", "to 20.1.0.1/32 protocol udp from_port 123: drop, "
	const ipv6 = "ipv6 protocol udp: drop, invalid"
	g.Control("global rib -a ipv4-flowspec add " + rule)
	g.Control("global rib -a ipv6-flowspec add match protocol udp then discard")
	d.waitRules(d.server, text+"invalid", ipv6)
	d.waitRules(d.Boxes[0])

	// The rule is valid while its sender has the best route to its destination.
	const unicast = " 20.1.0.0/24 nexthop 100.64.2.11"
	g.Control("global rib add" + unicast)
	d.waitRules(d.Boxes[0], text+"active")
	d.waitFate(lab.IPv4, 123, false, crossings[0])
	g.Control("global rib del" + unicast)
	d.waitRules(d.server, text+"invalid", ipv6)
	d.waitFate(lab.IPv4, 123, true, crossings[0])

	g.Control("global rib add" + unicast)
	d.waitRules(d.Boxes[0], text+"active")
	for _, step := range []struct {
		verb  string
		rules []string
	}{{"del", nil}, {"add", []string{text + "active"}}} {
		began := time.Now()
		g.Control("global rib -a ipv4-flowspec " + step.verb + " " + rule)
		for _, box := range d.Boxes {
			d.waitRules(box, step.rules...)
		}
		t.Logf("%s: on every box after %v", step.verb, time.Since(began))
		d.waitFate(lab.IPv4, 123, step.rules == nil, crossings[0])
	}
}

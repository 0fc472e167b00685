package twin

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// The border's twin is one FRR router that has every speaker of the scenarios as its
// neighbor. In the judge its kernel holds the table. In the other network it installs
// no Internet route, and a box without a core port forwards. Both kernels have a
// default route to the first upstream. Packets start at local1 and at the border itself.
//
//	local1, customers, feed -- border1 -- ix1, ix2, ix3 -- two upstreams on each
const borderConfig = `asn: 65000
router_id: 127.0.0.2
locator_prefix6: fd0b::/64
route_server:
box: {edge: [ix1, ix2, ix3, local1, customer1, customer2], datapath: %s, local: true}
bgp:
  listen: "off"
  neighbors: [{address: 10.0.8.2, local_address: 127.0.0.2, asn: 65000, role: feed, customers: ["65000:80", "65000:150"]}]
`

// borderAddress returns the address that network.bird has a speaker connect to.
func borderAddress(s speaker) string {
	if s.router == "border3" {
		return "100.64.3.2"
	}
	return s.gateway
}

func borderTopology() lab.Topology {
	top := lab.Topology{
		IPv6: true, Inside: []string{"10.0.0.0/8", "100.64.0.0/16"},
		Links:  []lab.Link{lab.Cable("local1 eth0 10.1.3.2/24", "border1 local1 10.1.3.1/24")},
		Routes: map[string][]string{"local1": {"default via 10.1.3.1"}, "feed": {"10.0.0.0/8 via 10.0.9.1"}},
	}
	for i, site := range sites {
		a, b, ix := upstreams[2*i], upstreams[2*i+1], fmt.Sprint("ix", site)
		top.Links = append(top.Links, lab.LAN(ix, "border1 "+ix+" "+borderAddress(a)+"/24", a.name+" eth0 "+a.address+"/24", b.name+" eth0 "+b.address+"/24"))
	}
	for _, s := range append([]speaker{feed}, customers...) {
		top.Links = append(top.Links, lab.Cable(s.name+" eth0 "+s.address+"/24", "border1 "+s.name+" "+s.gateway+"/24"))
	}
	for _, s := range sinks {
		top.Internet = append(top.Internet, s.name)
	}
	return top
}

func (n *network) borderFRR() string {
	text := n.each("ip route "+discardHop+"/32 blackhole\nip route 0.0.0.0/0 "+upstreams[0].address+" 250\n") + policy() +
		"no ip nht resolve-via-default\nno ipv6 nht resolve-via-default\n" +
		"router bgp 65000\n bgp router-id " + serverAddress + "\n bgp deterministic-med\n no bgp default ipv4-unicast\n coalesce-time 0\n"
	for _, f := range n.families {
		var settings string
		for _, s := range speakers {
			at := strings.NewReplacer("@", f.Text(s.address)).Replace
			text += at(fmt.Sprintf(" neighbor @ remote-as %d\n neighbor @ passive\n", s.asn))
			settings += at("  neighbor @ activate\n  neighbor @ route-map nothing out\n  neighbor @ route-map asked in\n")
		}
		text += fmt.Sprintf(" address-family %v unicast\n  maximum-paths 1\n  maximum-paths ibgp 1\n%s exit-address-family\n", f, settings)
	}
	return text + "exit\n"
}

// startBorder starts the judge, or with a datapath the border that runs asnfwd.
func startBorder(t *testing.T, datapath string) *network {
	n := &network{
		Lab: lab.New(t, borderTopology()), name: "a border on " + datapath, families: lab.Families,
		routers: map[string]*lab.FRR{}, speakers: map[speaker]*lab.Router{}, daemons: map[string]*lab.Daemon{},
	}
	border := n.Node("border1")
	for _, f := range n.families {
		border.IP(f.Text("address add " + serverAddress + "/32 dev lo"))
	}
	frr := border.StartFRR(n.borderFRR())
	n.routers["border1"] = frr
	for _, s := range speakers {
		n.speakers[s] = n.Node(s.name).StartBIRD(n.bird(s))
	}
	if datapath != "" {
		d := border.Asnfwd(fmt.Sprintf(borderConfig, datapath))
		frr.Configure(border.Run(lab.FastBinary(t), "router-config", "frr", "-c", d.Config))
		d.Start()
		d.WaitSettled()
		n.daemons["border1"] = d
	}

	n.probes = &probes{senders: map[string]*net.UDPConn{}}
	for _, from := range []string{"local1", "border1"} {
		n.probes.senders[from] = n.Node(from).ListenUDP("[::]:0")
		for _, to := range slices.Concat(destinations(lab.IPv4), destinations(lab.IPv6)) {
			n.probes.trials = append(n.probes.trials, trial{from, "border1", to})
		}
	}
	var readers sync.WaitGroup
	t.Cleanup(readers.Wait) // after the sockets have closed
	for _, s := range sinks {
		conn := n.Node(s.name).ListenUDP(fmt.Sprint("[::]:", probePort))
		readers.Go(func() { n.probes.receive(s.name, conn) })
	}
	return n
}

// borderSteps returns the seeds' announcements and withdrawals, and at the end the
// loss of a link to two upstreams.
func borderSteps() (steps []state) {
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		steps = append(steps, scenario(seed, lab.Families)[:2]...)
	}
	for _, s := range steps {
		for _, r := range s.routes {
			// FRR sends no neighbor a route with NO_ADVERTISE, which the guide lists as a limit.
			if i := slices.Index(r.communities, noAdvertise); i >= 0 {
				r.communities[i] = noExport
			}
		}
	}
	last := steps[len(steps)-1]
	last.name, last.down = last.name+" and with ix3 down", []link{{"ix3", "border3"}}
	return append(steps, last)
}

func (n *network) applyToBorder(next state) {
	n.now = next
	for _, s := range speakers {
		n.speakers[s].Reconfigure(n.bird(s))
	}
	for _, k := range next.down {
		n.set(link{k.from, "border1"}, "down")
	}
}

// judgeBorder waits until the judge has converged, and gives its verdict.
func (n *network) judgeBorder() (v verdict) {
	n.Wait("the judge to converge at "+n.now.name, func() error {
		view, err := n.view("border1")
		if err == nil {
			err = view.converged("border1", n.now, n.families)
		}
		if err != nil {
			return err
		}
		v = nil
		for i, fate := range n.probes.run() {
			to := n.probes.trials[i].to
			paths, _ := view.match(to)
			right := view.asGood(to)
			switch {
			case paths == nil:
				right = []string{upstreams[0].name}
			case right == nil:
				right = []string{lost}
			}
			if !slices.Contains(right, fate) {
				return fmt.Errorf("to %v: %s, where the router chooses among %v", to, fate, right)
			}
			v = append(v, append([]string{fate}, right...))
		}
		return nil
	})
	return v
}

func TestTwinOfABorder(t *testing.T) {
	t.Parallel()
	judge, ours := startBorder(t, ""), []*network{startBorder(t, "xdp"), startBorder(t, "tun")}
	fates := map[string]int{}
	for _, s := range borderSteps() {
		for _, n := range append(ours, judge) {
			n.applyToBorder(s)
		}
		v := judge.judgeBorder()
		err := agree(ours, v)
		if err != nil {
			// bgpd lists a new path before it has ranked it, so the verdict may have been early.
			v = judge.judgeBorder()
			err = agree(ours, v)
		}
		if err != nil {
			t.Fatalf("%s: %v", s.name, err)
		}
		for _, right := range v {
			fates[right[0]]++
		}
	}
	t.Logf("fates compared: %v", fates)
	if len(fates) < len(upstreams) {
		t.Error("packets met too few fates for the test to show much")
	}
}

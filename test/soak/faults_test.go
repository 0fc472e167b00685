package soak

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/test/lab"
)

// outage is a fault that may take exits away. Upstreams are numbered from 0.
type outage struct {
	fault
	takes []int
}

// TestFaultsTogether draws two or three faults and restarts at a time, and strikes
// them in any order. Once things are quiet, no packet is lost that has a working exit.
func TestFaultsTogether(t *testing.T) {
	t.Parallel()
	// Each upstream is the best for one prefix, and a backup for the others.
	var routes [3][]string
	var destinations []netip.Addr
	for prefix := range routes {
		destinations = append(destinations, netip.AddrFrom4([4]byte{20, byte(prefix), 0, 1}))
		for rank, path := range []string{"", "64999 ", "64998 64999 "} {
			up := (prefix + rank) % 3
			routes[up] = append(routes[up], fmt.Sprintf("20.%d.0.0/16 %s%d", prefix, path, 65200+prefix))
		}
	}
	s := lab.StartStandard(t, lab.StandardOptions{Datapath: "xdp,xdp,tun", TwoRouteServers: true, Routes: routes, Box: []string{"persist: true"}})
	s.Patience = 2 * time.Minute
	random := rand.New(rand.NewPCG(*seed, 1))
	for start := time.Now(); time.Since(start) < *duration; {
		waitLossless(s, destinations, nil, true)
		all := outages(s)
		random.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
		drawn, dead := all[:2+random.IntN(2)], map[string]bool{}
		for _, o := range drawn {
			t.Logf("%4.0fs  %s", time.Since(start).Seconds(), o.name)
			o.strike()
			time.Sleep(time.Duration(random.IntN(1500)) * time.Millisecond) // so that faults overlap in every way
			for _, up := range o.takes {
				dead[fmt.Sprint("srv", up+1)] = true
			}
		}
		if len(dead) < len(routes) {
			waitLossless(s, destinations, dead, false)
		}
		random.Shuffle(len(drawn), func(i, j int) { drawn[i], drawn[j] = drawn[j], drawn[i] })
		for _, o := range drawn {
			o.mend()
		}
		s.WaitReady()
	}
}

// waitLossless waits for a second in which every packet leaves by a living exit, or by its best one.
func waitLossless(s *lab.Standard, destinations []netip.Addr, dead map[string]bool, best bool) {
	s.Wait("a second without loss", func() error {
		stream := s.Host.Stream(300, destinations...)
		stream.Continue(300)
		for _, p := range stream.Stop().Packets {
			if p.At == "" || dead[p.At] || best && p.At != fmt.Sprint("srv", slices.Index(destinations, p.To)+1) {
				return fmt.Errorf("a packet to %v came out at %q", p.To, p.At)
			}
		}
		return nil
	})
}

// outages lists the faults. One route server always comes back, because a box that
// restarts with none has no table to steer.
func outages(s *lab.Standard) []outage {
	filter := func(name, node, family, chain string, takes ...int) outage {
		table := "table " + family + " " + strings.ReplaceAll(name, " ", "_")
		n := s.Node(node)
		return outage{fault{name, func() { n.NFT(table + " { chain c { " + chain + " }; }") }, func() { n.NFT("delete " + table) }}, takes}
	}
	restart := func(d *lab.Daemon, how string, stop func()) outage {
		return outage{fault: fault{how + " and restart " + d.Node.Name, func() { stop(); d.Start() }, func() {}}}
	}
	flap := func(up int) outage {
		return outage{fault: fault{fmt.Sprint("the feeds flap from up", up+1), func() { s.Upstreams[up].Control("restart \"session*\"") }, func() {}}}
	}
	const forward, silent = "type filter hook forward priority 0; ", "type filter hook ingress device %s priority 0; policy drop;"
	rs1, rs2 := s.RouteServers[0], s.RouteServers[1]
	return []outage{
		filter("the core drops translated packets to box2", "r2", "ip", forward+"oifname box2 ip daddr 11.0.0.0/8 drop;", 0, 1),
		filter("the core drops translated packets to box3", "r2", "ip", forward+"oifname box3 ip daddr 11.0.0.0/8 drop;", 2),
		filter("box2 falls silent", "r2", "netdev", fmt.Sprintf(silent, "box2"), 0, 1),
		filter("box3 falls silent", "r2", "netdev", fmt.Sprintf(silent, "box3"), 2),
		filter("no answer from up1", "lan2", "bridge", forward+"iifname box2 oifname up1 drop;", 0),
		filter("no answer from up2", "lan2", "bridge", forward+"iifname box2 oifname up2 drop;", 1),
		filter("no answer from up3", "lan3", "bridge", forward+"iifname box3 oifname up3 drop;", 2),
		{fault: fault{"kill -9 rs1", func() { rs1.Kill() }, rs1.Start}},
		restart(rs2, "kill -9", func() { rs2.Kill() }),
		restart(s.Boxes[0], "kill -9", func() { s.Boxes[0].Kill() }),
		restart(s.Boxes[1], "stop", func() { s.Boxes[1].Stop() }),
		restart(s.Boxes[2], "kill -9", func() { s.Boxes[2].Kill() }),
		flap(0), flap(2),
	}
}

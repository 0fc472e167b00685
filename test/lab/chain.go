package lab

import (
	"cmp"
	"slices"
	"strings"
)

// The chain is the network of the 2017 prototype, with static routes alone:
//
//	host -- box1 -- r1 -- r2 -- box2 -- r3 -- server
//	     edge  core          core  edge
//
// The host is in AS 65100 and the server in AS 65200. Each box has a route to
// the locators and none to the far prefix; each core router has a default
// toward its box. A router's ports are named for the nodes that they lead to.
const (
	ServerAddress = "203.0.113.1"
	HostLocator   = "11.0.254.76"
	ServerLocator = "11.0.254.176"
)

// ChainOptions vary the chain.
type ChainOptions struct {
	// Datapath is each box's. Left empty, no daemon runs and every hop has
	// plain routes to both prefixes.
	Datapath [2]string
	// Box holds further lines for each box section, such as "format: option".
	Box []string
	// EdgeMTU is 1500 and CoreMTU 1600 unless set.
	EdgeMTU, CoreMTU int
	// Offloads and VLAN are those of every link.
	Offloads bool
	VLAN     int
	// IPv6 makes the chain dual-stack.
	IPv6 bool
}

// Chain is two boxes and two core routers in a row.
type Chain struct {
	*Lab
	Host, Server *Node
	// Boxes is empty in a plain chain.
	Boxes []*Daemon

	options ChainOptions
}

// StartChain builds the chain, starts it and waits until it is ready.
func StartChain(t T, o ChainOptions) *Chain {
	t.Helper()
	c := NewChain(t, o)
	c.Start()
	return c
}

// NewChain builds the chain's network, and starts nothing.
func NewChain(t T, o ChainOptions) *Chain {
	t.Helper()
	edge, core := cmp.Or(o.EdgeMTU, 1500), cmp.Or(o.CoreMTU, 1600)
	links := []Link{
		Cable("host eth0 198.51.100.1/24", "box1 edge 198.51.100.254/24").WithMTU(edge),
		Cable("box1 core 10.0.1.2/24", "r1 box1 10.0.1.1/24").WithMTU(core),
		Cable("r1 r2 10.0.12.1/24", "r2 r1 10.0.12.2/24").WithMTU(core),
		Cable("box2 core 10.0.2.2/24", "r2 box2 10.0.2.1/24").WithMTU(core),
		Cable("box2 edge 100.64.2.1/24", "r3 box2 100.64.2.2/24").WithMTU(edge),
		Cable("r3 server 203.0.113.254/24", "server eth0 203.0.113.1/24").WithMTU(edge),
	}
	for i := range links {
		links[i].Offloads, links[i].VLAN = o.Offloads, o.VLAN
	}
	toHost, toServer := HostLocator, ServerLocator
	box1, box2 := "11.0.0.0/8", "11.0.0.0/8"
	if o.Datapath[0] == "" {
		toHost, toServer = "198.51.100.0/24", "203.0.113.0/24"
		box1, box2 = toServer, toHost
	}
	c := &Chain{options: o, Lab: New(t, Topology{IPv6: o.IPv6, Links: links, Routes: map[string][]string{
		"host":   {"default via 198.51.100.254"},
		"box1":   {box1 + " via 10.0.1.1", "10.0.0.0/16 via 10.0.1.1", "100.64.2.0/24 via 10.0.1.1"},
		"r1":     {"default via 10.0.1.2", toHost + " via 10.0.1.2", toServer + " via 10.0.12.2", "10.0.2.0/24 via 10.0.12.2", "100.64.2.0/24 via 10.0.12.2"},
		"r2":     {"default via 10.0.2.2", toServer + " via 10.0.2.2", toHost + " via 10.0.12.1", "10.0.1.0/24 via 10.0.12.1"},
		"box2":   {box2 + " via 10.0.2.1", "10.0.0.0/16 via 10.0.2.1", "203.0.113.0/24 via 100.64.2.2"},
		"r3":     {"default via 100.64.2.1"},
		"server": {"default via 203.0.113.254"},
	}})}
	c.Host, c.Server = c.Node("host"), c.Node("server")
	// A router's own packets may come back through it, translated.
	for _, name := range []string{"r1", "r2"} {
		c.Node(name).Sysctl("net.ipv4.conf.all.accept_local", "1")
	}
	return c
}

// Start starts the boxes and waits until they are ready.
func (c *Chain) Start() {
	c.t.Helper()
	if c.options.Datapath[0] == "" {
		return
	}
	c.Boxes = []*Daemon{c.Node("box1").StartAsnfwd(c.BoxConfig(0)), c.Node("box2").StartAsnfwd(c.BoxConfig(1))}
	for _, box := range c.Boxes {
		box.WaitReady()
	}
}

// BoxConfig returns the configuration of Boxes[i].
func (c *Chain) BoxConfig(i int) string {
	static := []string{"203.0.113.0/24: 65200", "198.51.100.0/24: 65100"}[i : i+1]
	if c.ipv6 {
		static = []string{static[0], IPv6.Text(static[0])}
	}
	lines := []string{"edge: [edge]", "core: [core]", "datapath: " + c.options.Datapath[i], "static: {" + strings.Join(static, ", ") + "}"}
	return c.range6() + "box:\n" + indented("  ", slices.Concat(lines, c.options.Box)...)
}

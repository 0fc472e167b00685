// Package fabriclab builds a fabric in a lab from "node node [cost]" lines, for
// the tests, the benchmarks and the demo.
//
//	h1a, h1b, h1c -- lan1 -- s1 -- s5 -- ... -- s18 -- s2 -- lan2 -- h2a, h2b, h2c
//	                          |     |            |      |
//	                rs1, rs2, feeds ------- mgmt --------
//
// The nodes s1 to s4 are boxes, and the rest relays. A port is named for the node
// that it leads to, and has no address. Box sN has 10.N.0.0/24 behind it, with
// its hosts from .1 on. Sessions run on mgmt, 10.255.0.0/24, which nobody
// forwards to or from.
package fabriclab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/features/fabric/api"
	"github.com/asnfwd/asnfwd/test/lab"
)

// Ring is six relays, with a box at opposite ones.
const Ring = "s1 r1\nr1 r2\nr2 r3\nr3 r4\nr4 r5\nr5 r6\nr6 r1\nr4 s2\n"

// Options describe a fabric. Only Links is needed.
type Options struct {
	Links string
	// Format is every box's, or with commas each box's. The default is key.
	Format string
	// Portable names the nodes that do without XDP.
	Portable []string
	// Hosts is how many there are behind each box, 1 if zero.
	Hosts int
	// MTU is that of the fabric's links, 1500 if zero.
	MTU  int
	IPv6 bool
	// Capacity has that of some links, as in {"s7 s8": "10M"}.
	Capacity map[string]string
	// Fabric is the route servers' section, as in "paths: 2", and RouteServer one
	// more line beside it.
	Fabric, RouteServer string
	TwoRouteServers     bool
	// Exits are the IPv4 next hops of the routes that Replay announces. Each gets a node
	// behind a box other than s1, which owns every address outside the lab.
	Exits []netip.Addr
	// Feeds is how many the route servers wait for.
	Feeds int
}

// Fabric is a running fabric.
type Fabric struct {
	*lab.Lab
	Options
	// Daemons has the boxes, the relays and the route servers, by name.
	Daemons map[string]*lab.Daemon
	// Cables has the two ends of each link.
	Cables [][2]string
	// Behind names the node where packets that leave by an exit come out.
	Behind map[netip.Addr]string

	t lab.T
	// names are those of the boxes and relays, and peers has their ports.
	names []string
	peers map[string][]string
	costs map[[2]string]string
}

// IsBox reports whether a node is a box.
func IsBox(node string) bool {
	return len(node) == 2 && node[0] == 's' && node[1] >= '1' && node[1] <= '4'
}

// Host returns the name and address of a box's host, counting from 0.
func Host(box string, n int) (name, address string) {
	return fmt.Sprintf("h%s%c", box[1:], 'a'+n), fmt.Sprintf("10.%s.0.%d", box[1:], n+1)
}

// New builds the network, and starts nothing.
func New(t lab.T, o Options) *Fabric {
	t.Helper()
	f := &Fabric{Options: o, t: t, Daemons: map[string]*lab.Daemon{}, Behind: map[netip.Addr]string{}, peers: map[string][]string{}, costs: map[[2]string]string{}}
	topology := lab.Topology{IPv6: o.IPv6, Routes: map[string][]string{}, Inside: []string{"10.0.0.0/8"}}
	for line := range strings.Lines(o.Links) {
		w := strings.Fields(line)
		if len(w) >= 2 && w[0][0] != '#' {
			a, b := w[0], w[1]
			f.Cables, f.peers[a], f.peers[b] = append(f.Cables, [2]string{a, b}), append(f.peers[a], b), append(f.peers[b], a)
			f.costs[[2]string{a, b}] = append(w, "1")[2]
			topology.Links = append(topology.Links, lab.Cable(a+" "+b, b+" "+a).WithMTU(o.MTU))
		}
	}
	f.names = slices.Sorted(maps.Keys(f.peers))
	mgmt := lab.LAN("mgmt").WithOffloads()
	for _, name := range slices.Concat(f.names, f.routeServers()) {
		mgmt.Ends = append(mgmt.Ends, fmt.Sprintf("%s mgmt %s/24", name, f.address(name)))
	}
	for _, box := range f.Boxes() {
		gateway := "10." + box[1:] + ".0.254"
		lan := lab.LAN("lan"+box[1:], box+" edge "+gateway+"/24")
		for n := range max(o.Hosts, 1) {
			name, address := Host(box, n)
			lan.Ends, topology.Routes[name] = append(lan.Ends, name+" eth0 "+address+"/24"), []string{"default via " + gateway}
		}
		topology.Links = append(topology.Links, lan)
	}
	for feed := range o.Feeds {
		mgmt.Ends = append(mgmt.Ends, fmt.Sprintf("feed%d mgmt %s/24", feed, feedAddress(feed)))
	}
	topology.Links = append(topology.Links, mgmt)
	f.Lab = lab.New(t, topology)
	f.addExits()
	return f
}

// Boxes returns the names of the boxes.
func (f *Fabric) Boxes() []string {
	return slices.DeleteFunc(slices.Clone(f.names), func(name string) bool { return !IsBox(name) })
}

// Relays returns the names of the relays.
func (f *Fabric) Relays() []string { return slices.DeleteFunc(slices.Clone(f.names), IsBox) }

func (f *Fabric) routeServers() []string {
	if f.TwoRouteServers {
		return []string{"rs1", "rs2"}
	}
	return []string{"rs1"}
}

func (f *Fabric) address(name string) string {
	i := slices.Index(f.routeServers(), name)
	if i >= 0 {
		return fmt.Sprint("10.255.0.", 201+i)
	}
	return fmt.Sprint("10.255.0.", slices.Index(f.names, name)+1)
}

// Config returns the configuration of a node, by the options as they are now.
func (f *Fabric) Config(name string) string {
	text := fmt.Sprintf("name: %s\nasn: %d\nrouter_id: %s\nhttp: %s\nhttp_page: true\n", name, lab.ASN, f.address(name), lab.HTTPAddress)
	if f.IPv6 {
		text += "locator_prefix6: " + lab.Range6 + "\n"
	}
	text += "bgp:\n  neighbors:\n"
	neighbor := func(address, role string) {
		text += fmt.Sprintf("    - {address: %s, asn: %d, role: %s}\n", address, lab.ASN, role)
	}
	if f.peers[name] == nil {
		for _, box := range f.Boxes() {
			neighbor(f.address(box), "box")
		}
		for _, relay := range f.Relays() {
			neighbor(f.address(relay), "relay")
		}
		for feed := range f.Feeds {
			neighbor(feedAddress(feed), "feed, passive: true")
		}
		return text + "route_server:\n  fabric: {" + f.Fabric + "}\n  " + f.RouteServer + "\n"
	}
	for _, server := range f.routeServers() {
		neighbor(f.address(server), "feed")
	}
	// One end of a link names its cost and capacity.
	var costs, capacity []string
	for _, peer := range f.peers[name] {
		costs = append(costs, peer+": "+cmp.Or(f.costs[[2]string{name, peer}], "1"))
		c := f.Capacity[name+" "+peer]
		if c != "" {
			capacity = append(capacity, peer+": "+c)
		}
	}
	datapath, formats := "xdp", strings.Split(cmp.Or(f.Format, "key"), ",")
	section := "relay:\n  ports"
	if IsBox(name) {
		section = fmt.Sprintf("box:\n  format: %s\n  edge: [edge]\n  core", formats[int(name[1]-'1')%len(formats)])
	}
	if slices.Contains(f.Portable, name) {
		datapath = map[bool]string{true: "tun", false: "portable"}[IsBox(name)]
	}
	return fmt.Sprintf("%s%s: [%s]\n  costs: {%s}\n  capacity: {%s}\n  datapath: %s\n",
		text, section, strings.Join(f.peers[name], ", "), strings.Join(costs, ", "), strings.Join(capacity, ", "), datapath)
}

// Start starts the daemons.
func (f *Fabric) Start() {
	f.t.Helper()
	for _, name := range slices.Concat(f.routeServers(), f.names) {
		f.Daemons[name] = f.Node(name).StartAsnfwd(f.Config(name))
	}
}

// Show returns the fabric as a daemon has it.
func (f *Fabric) Show(daemon string) api.Show {
	f.t.Helper()
	show, err := api.Client{Client: control.NewClient(f.Daemons[daemon].Socket)}.Show(context.Background())
	if err != nil {
		f.t.Fatalf("%s: %v", daemon, err)
	}
	return show
}

// Paths returns the paths that a daemon has between two boxes, as in "s1 r1 s2; s1 r2 s2".
func (f *Fabric) Paths(daemon, from, to string) string {
	paths, err := api.Client{Client: control.NewClient(f.Daemons[daemon].Socket)}.Paths(context.Background(), api.Pair{From: from, To: to})
	if err != nil {
		return err.Error()
	}
	var all []string
	for _, p := range paths.Paths {
		all = append(all, strings.Join(p.Nodes, " "))
	}
	return strings.Join(all, "; ")
}

// WaitPaths waits until the box that they start at has these paths.
func (f *Fabric) WaitPaths(want string) {
	f.t.Helper()
	nodes := strings.Fields(want)
	f.Wait("the paths of "+nodes[0], func() error { return lab.Equal(f.Paths(nodes[0], nodes[0], nodes[len(nodes)-1]), want) })
}

// WaitLink waits until the first route server shows a link in a state.
func (f *Fabric) WaitLink(a, b, state string) {
	f.t.Helper()
	f.Wait(fmt.Sprintf("the link between %s and %s", a, b), func() error {
		for _, l := range f.Show("rs1").Links {
			if l.A == min(a, b) && l.B == max(a, b) {
				return lab.Equal(l.State, state)
			}
		}
		return errors.New("it is not shown")
	})
}

// WaitReady waits until every daemon is ready and warns of nothing, and the boxes
// have the first route server's paths.
func (f *Fabric) WaitReady() {
	f.t.Helper()
	for _, name := range slices.Concat(f.names, f.routeServers()) {
		f.Daemons[name].WaitSettled()
		f.Wait(name+" to warn of nothing", func() error {
			// The links may be as narrow as the edge on purpose.
			warnings := slices.DeleteFunc(f.Daemons[name].Status().Warnings, func(w string) bool { return strings.Contains(w, "core MTU") })
			return lab.Equal(strings.Join(warnings, "\n"), "")
		})
	}
	for _, from := range f.Boxes() {
		for _, to := range f.Boxes() {
			f.Wait(from+" to have its paths", func() error { return lab.Equal(f.Paths(from, from, to), f.Paths("rs1", from, to)) })
		}
	}
}

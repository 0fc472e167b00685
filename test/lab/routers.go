package lab

import (
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/asnfwd/asnfwd/internal/offline/routerconfig"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab/sandbox"
)

// startRouter runs a routing daemon with the node's own /run, /var/lib and
// /var/tmp, where such daemons keep files whatever their flags say. FRR also gets
// an empty /etc/frr, since FRR 10 has no flag that keeps it from reading there.
func (n *Node) startRouter(path string, args ...string) *Process {
	n.lab.t.Helper()
	for _, dir := range []string{"run/frr", "run/bird", "run/openbgpd", "tmp", "lib/frr", "frr"} {
		dir = filepath.Join(n.Dir, dir)
		n.lab.check(os.MkdirAll(dir, 0o755))
		if !strings.HasSuffix(dir, "openbgpd") { // a chroot, which must not be writable
			n.lab.check(os.Chmod(dir, 0o777))
		}
	}
	private := []string{"/var/tmp", "/var/lib", "/run"}
	if _, err := os.Stat("/etc/frr"); err == nil {
		private = append(private, "/etc/frr")
	}
	return n.start(filepath.Base(path), sandbox.Command(path, args...), true, private...)
}

func (n *Node) waitSocket(path string) {
	n.lab.t.Helper()
	n.lab.Wait(path, func() error {
		conn, err := net.Dial("unix", path)
		if err == nil {
			conn.Close()
		}
		return err
	})
}

// FRR is a running FRRouting suite.
type FRR struct {
	Node *Node
	// Daemons has zebra, bgpd, and those others that the configuration needs.
	Daemons map[string]*Process
	config  string
	routers Routers
}

// StartFRR starts FRR with a configuration in the form of frr.conf. A line
// that FRR refuses fails the test.
func (n *Node) StartFRR(config string) *FRR {
	n.lab.t.Helper()
	f := &FRR{Node: n, Daemons: map[string]*Process{}, config: config, routers: n.lab.routers}
	f.Start()
	return f
}

// Start starts the daemons that are not running and loads the configuration.
func (f *FRR) Start() {
	n, t := f.Node, f.Node.lab.t
	t.Helper()
	names := []string{"zebra", "bgpd"}
	if _, ok := need.Find(f.routers.path(t, "/usr/lib/frr/mgmtd")); ok { // since FRR 9 it configures the others
		names = append([]string{"mgmtd"}, names...)
	}
	if strings.Contains(f.config, "ip route ") || strings.Contains(f.config, "ipv6 route ") {
		names = append(names, "staticd")
	}
	for _, protocol := range []string{"ospf", "ospf6"} {
		if strings.Contains(f.config, "router "+protocol+"\n") {
			names = append(names, protocol+"d")
		}
	}
	if strings.Contains(f.config, "bfd\n") {
		names = append(names, "bfdd")
	}
	if strings.Contains(f.config, " vrrp ") {
		names = append(names, "vrrpd")
	}
	for _, name := range names {
		p := f.Daemons[name]
		if p != nil && p.Running() {
			continue
		}
		f.Daemons[name] = n.startRouter(f.routers.Program(t, "/usr/lib/frr/"+name), "-P", "0", "--log", "stdout", "--log-level", "info")
		n.waitSocket(filepath.Join(n.Dir, "run/frr", name+".vty"))
	}
	n.WriteFile("vtysh.conf", "")
	f.Configure(f.config)
}

// Kill ends every daemon as kill -9 does, so the kernel keeps their routes.
func (f *FRR) Kill() {
	for _, name := range []string{"zebra", "bgpd", "staticd", "ospfd", "ospf6d", "mgmtd"} {
		p := f.Daemons[name]
		if p != nil {
			p.Kill()
		}
	}
}

// Configure applies lines of configuration to the running daemons.
func (f *FRR) Configure(lines ...string) {
	f.Node.lab.t.Helper()
	f.vtysh("-f", f.Node.WriteFile("frr.conf", strings.Join(lines, "\n")+"\n"))
}

// Vtysh runs a command, such as "show bgp summary json", and returns its output.
func (f *FRR) Vtysh(command string) string {
	f.Node.lab.t.Helper()
	return f.vtysh("-c", command)
}

// Received returns the number of routes held from each neighbor, over all
// families of the lab.
func (f *FRR) Received() map[string]int {
	f.Node.lab.t.Helper()
	counts := map[string]int{}
	for _, family := range f.Node.lab.Families() {
		var summary struct {
			Peers map[string]struct{ PfxRcd int }
		}
		f.Node.lab.check(json.Unmarshal([]byte(f.Ask("bgpd", fmt.Sprintf("show bgp %v unicast summary json", family))), &summary))
		for address, peer := range summary.Peers {
			counts[address] += peer.PfxRcd
		}
	}
	return counts
}

// NextHops returns the BGP next hop of each route that came from a neighbor.
func (f *FRR) NextHops(neighbor string) map[netip.Prefix]netip.Addr {
	f.Node.lab.t.Helper()
	nextHops := map[netip.Prefix]netip.Addr{}
	for _, family := range f.Node.lab.Families() {
		var table struct {
			Routes map[netip.Prefix][]struct{ Nexthops []struct{ IP netip.Addr } }
		}
		f.Node.lab.check(json.Unmarshal([]byte(f.Ask("bgpd", fmt.Sprintf("show bgp %v unicast neighbors %s routes json", family, neighbor))), &table))
		for prefix, paths := range table.Routes {
			nextHops[prefix] = paths[0].Nexthops[0].IP
		}
	}
	return nextHops
}

// Shell returns the command line that opens this router's vtysh.
func (f *FRR) Shell() []string {
	return []string{f.routers.path(f.Node.lab.t, "vtysh"), "--config_dir", f.Node.Dir, "--vty_socket", filepath.Join(f.Node.Dir, "run/frr")}
}

func (f *FRR) vtysh(args ...string) string {
	l := f.Node.lab
	l.t.Helper()
	cmd := exec.Command(f.routers.Program(l.t, "vtysh"), append(f.Shell()[1:], args...)...)
	cmd.Env = append(os.Environ(), "VTYSH_HISTFILE=/dev/null")
	out, err := sandbox.Output(cmd)
	l.check(err)
	return out
}

// Router is a running BIRD or OpenBGPD.
type Router struct {
	*Process
	Node    *Node
	client  string
	socket  string
	file    string
	reload  string
	command []string
}

// StartBIRD starts BIRD.
func (n *Node) StartBIRD(config string) *Router {
	n.lab.t.Helper()
	r := &Router{Node: n, client: n.lab.routers.path(n.lab.t, "birdc"), socket: filepath.Join(n.Dir, "bird.ctl"), file: "bird.conf", reload: "configure"}
	r.command = []string{n.lab.routers.Program(n.lab.t, "bird"), "-f", "-s", r.socket, "-c", n.WriteFile(r.file, config)}
	r.Start()
	return r
}

// StartOpenBGPD starts OpenBGPD.
func (n *Node) StartOpenBGPD(config string) *Router {
	n.lab.t.Helper()
	r := &Router{Node: n, client: "bgpctl", socket: filepath.Join(n.Dir, "run/openbgpd/bgpd.sock.0"), file: "bgpd.conf", reload: "reload"}
	r.command = []string{need.Program(n.lab.t, "/usr/sbin/bgpd"), "-d", "-f", n.WriteFile(r.file, config)}
	r.Start()
	return r
}

// Start starts the router again after Kill or Stop.
func (r *Router) Start() {
	r.Node.lab.t.Helper()
	r.Process = r.Node.startRouter(r.command[0], r.command[1:]...)
	r.Node.waitSocket(r.socket)
}

// Control runs a birdc or bgpctl command and returns its output.
func (r *Router) Control(command string) string {
	l := r.Node.lab
	l.t.Helper()
	out, err := sandbox.Output(exec.Command(need.Program(l.t, r.client), append([]string{"-s", r.socket}, strings.Fields(command)...)...))
	l.check(err)
	return out
}

// Reconfigure replaces the router's configuration.
func (r *Router) Reconfigure(config string) {
	r.Node.lab.t.Helper()
	r.Node.WriteFile(r.file, config)
	r.Control(r.reload)
}

// FRRCore returns the configuration of a core router that is a client of the
// given route servers, as `asnfwd router-config` writes it. Lines added after it
// are in its IPv4 address family.
func FRRCore(asn uint32, routerID string, routeServers ...string) string {
	var sessions string
	for _, address := range routeServers {
		// Only a password can make it fail.
		text, _ := routerconfig.Session{ASN: asn, ServerASN: asn, Server: netip.MustParseAddr(address), IPv4: true}.Write("frr")
		sessions += text
	}
	return frrInALab(asn, routerID, sessions, routeServers)
}

// frrInALab adds short connect timers, and turns off ECMP so that tests can predict the path.
func frrInALab(asn uint32, routerID, sessions string, routeServers []string) string {
	text := fmt.Sprintf(`router bgp %[1]d
 bgp router-id %[2]s
 bgp log-neighbor-changes
 no bgp network import-check
exit
%[3]srouter bgp %[1]d
`, asn, routerID, sessions)
	for _, address := range routeServers {
		text += " neighbor " + address + " timers connect 1\n"
	}
	return text + " address-family ipv6 unicast\n  maximum-paths ibgp 1\n exit-address-family\n address-family ipv4 unicast\n  maximum-paths ibgp 1\n"
}

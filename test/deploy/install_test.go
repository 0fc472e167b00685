package deploy

import (
	"debug/elf"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
)

// The .deb is installed, run and removed by the test of the deployment guide.

func TestTheTarballHoldsAllThatAnOperatorNeeds(t *testing.T) {
	need.Program(t, "dpkg-deb")
	t.Parallel()
	built(t, buildPackages)
	dir := t.TempDir()
	run(t, "tar", "-C", dir, "--strip-components=1", "-xf", packageFile("linux_"+runtime.GOARCH+".tar.gz"))
	for _, name := range []string{
		"lib/systemd/system/asnfwd.service", "share/doc/asnfwd/LICENSE", "share/doc/asnfwd/docs/README.md", "share/asnfwd/alerts.yaml",
		"share/zsh/site-functions/_asnfwd", "share/fish/vendor_completions.d/asnfwd.fish",
	} {
		_, err := os.Stat(filepath.Join(dir, name))
		must(t, err)
	}
	binary := filepath.Join(dir, "bin/asnfwd")
	must(t, has(run(t, binary, "version"), "asnfwd "+version+" "))
	run(t, binary, "check", "-c", filepath.Join(dir, "share/asnfwd/asnfwd.example.yaml"))
	must(t, has(run(t, "bash", "-c", `. "$0" && complete -p asnfwd`, filepath.Join(dir, "share/bash-completion/completions/asnfwd")), "__start_asnfwd"))

	file, err := elf.Open(binary)
	must(t, err)
	defer file.Close()
	if file.Section(".interp") != nil {
		t.Error("the binary is not static")
	}
}

// The boxes run on XDP with only the capabilities that the unit grants, and the
// route server with one.
//
//	host -- in -- core (FRR) -- out -- up (FRR)
//	                |
//	                rs
func TestACloneInstallsAndCarriesTraffic(t *testing.T) {
	t.Parallel()
	need.Program(t, "dpkg-deb")
	need.Lab(t)
	built(t, buildPackages)
	l := lab.New(t, lab.Topology{
		Links: []lab.Link{
			lab.Cable("host eth0 198.51.100.1/24", "in edge 198.51.100.254/24"),
			lab.Cable("in core 10.0.1.2/24", "core in 10.0.1.1/24").WithMTU(1520),
			lab.Cable("out core 10.0.2.2/24", "core out 10.0.2.1/24").WithMTU(1520),
			lab.Cable("rs eth0 10.0.3.2/24", "core rs 10.0.3.1/24"),
			lab.Cable("out edge 100.64.1.2/24", "up eth0 100.64.1.1/24 203.0.113.1/32"),
		},
		Routes: map[string][]string{
			"host": {"default via 198.51.100.254"}, "rs": {"default via 10.0.3.1"}, "up": {"10.0.0.0/8 via 100.64.1.2"},
			"in": {"10.0.0.0/7 via 10.0.1.1"}, "out": {"10.0.0.0/7 via 10.0.2.1", "198.51.100.0/24 via 10.0.2.1"},
			"core": {"198.51.100.0/24 via 10.0.1.2", "100.64.1.0/24 via 10.0.2.2"},
		},
	})
	prefix := filepath.Join(l.Dir, "prefix")
	must(t, makeInClone("install", "PREFIX="+prefix))
	binary := filepath.Join(prefix, "bin/asnfwd")
	unit, err := os.ReadFile(filepath.Join(prefix, "lib/systemd/system/asnfwd.service"))
	must(t, err)
	must(t, has(string(unit), "ExecStart="+binary+" run"))
	granted := string(regexp.MustCompile(`(?m)^AmbientCapabilities=(.*)$`).FindSubmatch(unit)[1])

	start := func(name, capabilities, config string) *lab.Process {
		node := l.Node(name)
		list := strings.NewReplacer("cap_", "+", " ", ",").Replace(strings.ToLower(capabilities))
		return node.Start("setpriv", "--inh-caps=-all", "--bounding-set=-all,"+list,
			binary, "run", "-c", node.WriteFile("asnfwd.yaml", "asn: 65000\ncontrol_socket: control.sock\nstate_dir: state\n"+config))
	}
	start("rs", "CAP_NET_BIND_SERVICE", `router_id: 10.0.3.2
route_server: {announce: 198.51.100.0/24}
bgp:
  neighbors:
    - {address: 100.64.1.1, asn: 65200, role: feed, multihop: 3, next_hop: 100.64.1.2}
    - {address: 10.0.3.1, asn: 65000, role: core}
    - {address: 10.0.1.2, asn: 65000, role: box}
    - {address: 10.0.2.2, asn: 65000, role: box}`)
	const box = "\nbgp: {neighbors: {address: 10.0.3.2, asn: 65000}}\nbox: {edge: edge, core: core, datapath: xdp}"
	in := start("in", granted, "router_id: 10.0.1.2"+box)
	start("out", granted, "router_id: 10.0.2.2"+box)
	l.Node("core").StartFRR(lab.FRRCore(65000, "10.0.3.1", "10.0.3.2"))
	l.Node("up").StartFRR(`router bgp 65200
 no bgp ebgp-requires-policy
 no bgp network import-check
 neighbor 10.0.3.2 remote-as 65000
 neighbor 10.0.3.2 ebgp-multihop 3
 neighbor 10.0.3.2 timers connect 1
 address-family ipv4 unicast
  network 203.0.113.0/24`)

	l.Node("up").WaitRoute("198.51.100.0/24", "100.64.1.2")
	l.Node("host").WaitReach("up", "203.0.113.1")
	l.Node("host").Transfer(l.Node("up"), "203.0.113.1", 1<<20)
	if _, ok := l.Node("core").BGPRoutes()[netip.MustParsePrefix("203.0.113.0/24")]; ok {
		t.Error("the core holds the upstream's prefix")
	}

	// Without CAP_SYS_ADMIN the new process cannot open the old program's maps.
	stream := l.Node("host").Stream(500, lab.Addrs("203.0.113.1")...)
	in.Kill()
	start("in", granted, "router_id: 10.0.1.2"+box)
	l.Node("in").Run(binary, "ready", "--wait", "1m", "--socket", filepath.Join(l.Node("in").Dir, "control.sock"))
	stream.Continue(100)
	report := stream.Stop()
	if report.Lost > 0 {
		t.Errorf("across a crash of the box: %v", report)
	}

	must(t, makeInClone("uninstall", "PREFIX="+prefix))
	must(t, lab.Equal(run(t, "find", prefix, "-type", "f"), ""))
}

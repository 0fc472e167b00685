package box

import (
	"errors"
	"os/exec"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"

	"github.com/asnfwd/asnfwd/test/lab"
)

// confined returns the command line that runs a daemon as a container would:
// with some capabilities, a read-only /proc/sys and the mounts of prepare.
func confined(t *testing.T, d *lab.Daemon, capabilities, prepare string) []string {
	return []string{
		"unshare", "--mount", "sh", "-c", `mount --bind -o ro /proc/sys /proc/sys && ` + prepare + ` && exec "$@"`, "sh",
		"setpriv", "--bounding-set", "-all," + capabilities, lab.Binary(t), "run", "-c", d.Config,
	}
}

const (
	forTUN = "+net_admin,+net_raw"
	forXDP = forTUN + ",+bpf,+perfmon"
)

func startConfined(t *testing.T, d *lab.Daemon, capabilities string) {
	command := confined(t, d, capabilities, "true")
	d.Process = d.Node.Start(command[0], command[1:]...)
	d.WaitStarted()
	d.WaitReady()
}

// assertRefused runs a daemon that must end with one line and change nothing.
func assertRefused(t *testing.T, n *lab.Node, command []string, want ...string) {
	t.Helper()
	before := kernelState(t, n)
	p := n.Start(command[0], command[1:]...)
	var exit *exec.ExitError
	if err := p.Wait(); !errors.As(err, &exit) || exit.ExitCode() != 1 {
		t.Errorf("it ended with %v", err)
	}
	for _, text := range want {
		out := p.Output()
		if !strings.Contains(out, text) || strings.Count(out, "\n") != 1 {
			t.Errorf("want one line with %q, got %q", text, out)
		}
	}
	assertState(t, n, before)
}

func attachStranger(t *testing.T, n *lab.Node, port string) {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Name: "stranger", Type: ebpf.XDP, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, 2), asm.Return()},
	})
	if err != nil {
		t.Fatal(err)
	}
	defer program.Close()
	n.Must(func() error {
		link, err := netlink.LinkByName(port)
		if err != nil {
			return err
		}
		return netlink.LinkSetXdpFd(link, program.FD())
	})
}

func TestABoxThatCannotStartSaysWhyAndLeavesNothing(t *testing.T) {
	t.Parallel()
	c := lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{"xdp", "xdp"}})
	box := c.Node("box1")
	box.IP("link add lan up type bridge", "link add member type veth peer other", "link set member master lan")
	try := func(from, to, capabilities, prepare string, want ...string) {
		t.Helper()
		assertRefused(t, box, confined(t, box.Asnfwd(strings.Replace(c.BoxConfig(0), from, to, 1)), capabilities, prepare), want...)
	}
	try("[edge]", "[asnfwd7]", forXDP, "true", "box.edge: asnfwd7 cannot be a port")
	try("[core]", "[member]", forXDP, "true", "box.core: member is part of lan", "name lan instead")
	try("[core]", "[core, lan]", forXDP, "true", "the driver of lan", "use datapath: tun")
	try("", "", "+net_raw", "true", "lacks CAP_NET_ADMIN;", "--cap-add")
	try("", "", "+net_admin", "true", "lacks CAP_NET_RAW;", "--cap-add")
	try("", "", forTUN, "true", "XDP needs CAP_BPF and CAP_PERFMON", "use datapath: tun")
	try("", "", forXDP, "mount -t tmpfs none /dev/net", "/dev/net/tun is missing", "--device")

	// This failure comes late, with the program on both ports.
	box.IP("link add asnfwd1 type bridge")
	try("", "", forXDP, "true", "asnfwd1", "delete or rename")
	box.IP("link del asnfwd1")

	attachStranger(t, box, "core")
	try("", "", forXDP+",+sys_admin", "true", "core runs another XDP program", "xdp off")
	try("", "", forXDP, "true", "core runs an XDP program", "xdp off")
}

func TestAnotherXDPProgramIsLeftAlone(t *testing.T) {
	needPeerFeatures(t)
	t.Parallel()
	c := lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{"auto", "auto"}})
	box := c.Node("box1")
	attachStranger(t, box, "core")
	before := kernelState(t, box)
	c.Start()
	s := c.Boxes[0].Status()
	if s.Datapath != "tc" || !strings.Contains(s.DatapathReason, "another XDP program") {
		t.Errorf("%s, because %s", s.Datapath, s.DatapathReason)
	}
	waitPing(c.Lab, c.Host, server)
	c.Boxes[0].Kill()
	cleanUp(t, c.Boxes[0])
	assertState(t, box, before)
}

func TestASecondDaemonIsRefused(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, v variant) {
		c := startChain(t, v.options())
		box := c.Node("box1")
		config := box.WriteFile("second.yaml", c.BoxConfig(0)+"control_socket: "+box.Dir+"/second.sock\n")
		stream := c.Host.Stream(rate, serverAddress)
		for _, command := range []string{"run", "cleanup"} {
			assertRefused(t, box, []string{lab.Binary(t), command, "-c", config}, "another asnfwd is already running", "stop it first")
		}
		assertNoLoss(t, stream)
	})
}

func TestNamedCapabilitiesSufficeAndAStopLeavesNothing(t *testing.T) {
	t.Parallel()
	for kind, capabilities := range map[string]string{"tun": forTUN, "xdp": forXDP} {
		t.Run(kind, func(t *testing.T) {
			if kind == "xdp" {
				needPeerFeatures(t)
			}
			t.Parallel()
			c := lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{"auto", "auto"}})
			box := c.Node("box1")
			box.Sysctl("net.ipv4.conf.all.rp_filter", "2")
			before := kernelState(t, box)
			c.Node("box2").StartAsnfwd(c.BoxConfig(1)).WaitReady()
			d := box.Asnfwd(c.BoxConfig(0))
			startConfined(t, d, capabilities)
			s := d.Status()
			if s.Datapath != kind {
				t.Errorf("%s, because %s", s.Datapath, s.DatapathReason)
			}
			waitPing(c.Lab, c.Host, server)
			d.Stop()
			assertState(t, box, before)
		})
	}
}

// The kernel has its own route for these packets, so it can take them over.
func TestStartsAndStopsLoseNoPlainPacket(t *testing.T) {
	t.Parallel()
	for name, config := range map[string]string{
		"from the edge": "box: {edge: edge, core: core, datapath: tun}",
		// The ports swap roles, and the server is a real network inside the range.
		"from the core into the locator range": "locator_prefix: 203.0.0.0/8\nbox: {edge: core, core: edge, datapath: tun}",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := startChain(t, lab.ChainOptions{})
			box := c.Node("box1")
			box.Sysctl("net.ipv4.conf.all.rp_filter", "2")
			d := box.Asnfwd(config)
			stream := c.Host.Stream(1000, serverAddress)
			for range 10 {
				d.Start()
				d.WaitReady()
				stream.Continue(50)
				d.Stop()
			}
			assertNoLoss(t, stream)
		})
	}
}

func TestForwardingThatIsOffIsReported(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, v variant) {
		c := lab.NewChain(t, v.options())
		c.Node("box1").Sysctl("net.ipv4.ip_forward", "0")
		c.Start()
		waitWarning(c.Lab, c.Boxes[0], "forwarding is off on edge", true)
		c.Node("box1").Sysctl("net.ipv4.ip_forward", "1")
		waitWarning(c.Lab, c.Boxes[0], "forwarding is off", false)
		waitPing(c.Lab, c.Host, server)
	})
}

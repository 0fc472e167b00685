package machine

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
)

// dropBlockedPort is a filter in classic BPF. It drops the plain packets of
// either family whose destination port is 23, and continues with all others.
const dropBlockedPort = "bpf da bytecode '6,40 0 0 36,21 2 0 23,40 0 0 56,21 0 1 23,6 0 0 2,6 0 0 4294967295'"

// flood sends far more than a slow shaper lets through, in each direction.
func (n *network) flood(f lab.Family) string {
	const count = 100
	host, server := ends(f)
	return fmt.Sprintf("most got out: %v, most got in: %v",
		len(n.burst(n.Host, n.Server, server, count, 1000)) > count/2, len(n.burst(n.Server, n.Host, host, count, 1000)) > count/2)
}

func TestAShaperApplies(t *testing.T) {
	t.Parallel()
	for port, hooks := range map[string]string{"edge": "tc xdp", "core": "xdp tc"} {
		t.Run(port, scenario{
			setUp:   commands("tc qdisc add dev " + port + " root tbf rate 100kbit burst 3k limit 2k"),
			undo:    commands("tc qdisc del dev " + port + " root"),
			observe: (*network).flood, hooks: hooks, reason: "tbf qdisc of " + port,
		}.compare)
	}
}

func TestFiltersApply(t *testing.T) {
	t.Parallel()
	// The box's own use of the tc hook on the edge port must not be in the way of these commands.
	t.Run("ingress", scenario{
		setUp: commands("tc qdisc add dev edge handle ffff: ingress", "tc filter add dev edge parent ffff: "+dropBlockedPort),
		undo:  commands("tc qdisc del dev edge ingress"),
		hooks: "tc xdp", reason: "tc ingress filters of edge",
	}.compare)
	t.Run("egress", scenario{
		setUp: commands("tc qdisc add dev edge clsact", "tc filter add dev edge egress "+dropBlockedPort),
		undo:  commands("tc qdisc del dev edge clsact"),
		hooks: "tc xdp", reason: "tc egress filters of edge",
	}.compare)
	t.Run("with a later priority than the box's", scenario{
		setUp: commands("tc qdisc add dev edge clsact", "tc filter add dev edge ingress prio 65100 "+dropBlockedPort),
		undo:  commands("tc qdisc del dev edge clsact"),
		hooks: "tun xdp", reason: "a priority below 65000",
	}.compare)
}

// attachTCX gives the edge port a program that does what dropBlockedPort does.
func (n *network) attachTCX(direction ebpf.AttachType) (attached link.Link) {
	n.t.Helper()
	need.Linux(n.t, 6, 6)
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "theirs", Type: ebpf.SchedCLS, Instructions: asm.Instructions{
		asm.Mov.Reg(asm.R6, asm.R1),
		asm.LoadMem(asm.R7, asm.R6, 0, asm.Word), // the length, since a load past the end would return 0
		asm.LoadAbs(36, asm.Half), asm.JEq.Imm(asm.R0, blockedPort, "drop"),
		asm.JLT.Imm(asm.R7, 58, "next"),
		asm.LoadAbs(56, asm.Half), asm.JEq.Imm(asm.R0, blockedPort, "drop"),
		asm.Mov.Imm(asm.R0, -1).WithSymbol("next"), asm.Return(),
		asm.Mov.Imm(asm.R0, 2).WithSymbol("drop"), asm.Return(),
	}})
	if err != nil {
		n.t.Fatal(err)
	}
	defer program.Close()
	n.machine.Must(func() error {
		port, err := net.InterfaceByName("edge")
		if err == nil {
			attached, err = link.AttachTCX(link.TCXOptions{Interface: port.Index, Program: program, Attach: direction})
		}
		return err
	})
	n.t.Cleanup(func() { _ = attached.Close() })
	return attached
}

func TestATCXProgramApplies(t *testing.T) {
	t.Parallel()
	for name, direction := range map[string]ebpf.AttachType{"ingress": ebpf.AttachTCXIngress, "egress": ebpf.AttachTCXEgress} {
		var attached link.Link
		t.Run(name, scenario{
			setUp: func(n *network) { attached = n.attachTCX(direction) },
			undo:  func(n *network) { n.machine.Must(attached.Close) },
			hooks: "tc xdp", reason: "the tcx program with ID",
		}.compare)
	}
}

func TestWhatIsAddedToAPortOnTCRunsFirst(t *testing.T) {
	t.Parallel()
	need.Linux(t, 6, 6)
	n := newNetwork(t, "tc")
	n.Start()
	expectBlocked := func(want bool) {
		t.Helper()
		for _, f := range lab.Families {
			n.waitReachable(f)
			_, server := ends(f)
			n.Wait("the filter to decide", func() error { return lab.Equal(len(n.burst(n.Host, n.Server, server, 1, 10)) == 0, want) })
		}
		n.expectFastPath()
	}
	attached := n.attachTCX(ebpf.AttachTCXIngress)
	expectBlocked(true)
	n.machine.Must(attached.Close)
	expectBlocked(false)
	n.sh("tc qdisc add dev edge handle ffff: ingress", "tc filter add dev edge parent ffff: "+dropBlockedPort)
	expectBlocked(true)
	n.sh("tc qdisc del dev edge ingress")
	expectBlocked(false)
}

// expectFastPath waits until the edge port's tc hook handles packets.
func (n *network) expectFastPath() {
	n.t.Helper()
	before := n.Boxes[0].Status().Ports[0].Packets.TC
	n.Wait("the tc hook to handle a packet", func() error {
		n.waitReachable(lab.IPv4)
		return lab.Equal(n.Boxes[0].Status().Ports[0].Packets.TC > before, true)
	})
}

func addMonitor(n *network) {
	n.sh("ip link add monitor up type veth peer analyzer", "ip link set analyzer up", "sysctl -q net.ipv4.conf.analyzer.forwarding=0")
}

func mirror(match, control string) func(*network) {
	return commands("tc qdisc add dev edge ingress",
		"tc filter add dev edge parent ffff: protocol all u32 match "+match+" action mirred egress mirror dev monitor "+control)
}

// mirrored counts the copies of ten packets that reach the analyzer.
func (n *network) mirrored(f lab.Family) string {
	analyzer, copies := n.machine.Capture("analyzer"), 0
	_, server := ends(f)
	const size = 777
	arrived := len(n.burst(n.Host, n.Server, server, 10, size))
	for _, frame := range analyzer.Frames() {
		if frame.Destination() == server && len(frame.Data) > size {
			copies++
		}
	}
	return fmt.Sprintf("%d arrived, %d mirrored", arrived, copies)
}

func TestAMirrorSeesEveryPacket(t *testing.T) {
	t.Parallel()
	s := scenario{prepare: addMonitor, undo: commands("tc qdisc del dev edge ingress"), observe: (*network).mirrored}
	s.setUp, s.hooks, s.reason = mirror("u32 0 0", ""), "tun xdp", "end its actions with `continue`"
	t.Run("as it is usually written", s.compare)
	s.setUp, s.hooks, s.reason = mirror("u32 0 0", "continue"), "tc xdp", "tc ingress filters of edge"
	t.Run("with continue", s.compare)
}

func TestDoctorPromisesToOutliveACrashOnlyIfTheBoxWould(t *testing.T) {
	t.Parallel()
	const promise = "forwarding goes on after a crash"
	n := newNetwork(t, "auto")
	addMonitor(n)
	n.Start()
	for match, want := range map[string]string{"u32 0 0": "accepts every packet", "ip dport 23 0xffff": "so they take TUN"} {
		mirror(match, "")(n)
		found := n.doctor()
		if strings.Contains(found, promise) || !strings.Contains(found, want) {
			t.Errorf("with a mirror of %q, doctor finds:\n%s", match, found)
		}
		n.sh("tc qdisc del dev edge ingress")
	}
	mirror("u32 0 0", "continue")(n)
	n.waitHooks("tc xdp", "")
	found := n.doctor()
	if !strings.Contains(found, promise) {
		t.Errorf("with the remedy, doctor finds:\n%s", found)
	}
	n.expectFastPath()
	n.waitReachable(lab.IPv6)
	n.Boxes[0].Kill()
	for _, f := range lab.Families {
		got := n.mirrored(f)
		if got != "10 arrived, 10 mirrored" {
			t.Errorf("after a crash, in %v: %s", f, got)
		}
	}
}

package machine

import (
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

const (
	addForwardRule = `nft 'add table inet theirs; add chain inet theirs transit { type filter hook forward priority 0; }; add rule inet theirs transit udp dport 23 drop'`
	// Deleting the chain itself would make the kernel drop what waits in any NFQUEUE queue.
	deleteForwardRule = "nft flush chain inet theirs transit"
)

// continueAll is a tc filter that leaves every packet to the next one.
const continueAll = "prio 1 bpf da bytecode '1,6 0 0 4294967295'"

func TestAForwardRuleApplies(t *testing.T) {
	scenario{setUp: commands(addForwardRule), undo: commands(deleteForwardRule), hooks: "tun tun", reason: `chain "transit"`}.compare(t)
}

func TestMovingBetweenHooksLosesNoPacket(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "auto")
	// The kernel itself drops packets while it adds or deletes a qdisc.
	n.sh("tc qdisc add dev core clsact")
	n.Start()
	var streams []*lab.Stream
	for _, f := range lab.Families {
		n.waitReachable(f)
		host, server := ends(f)
		streams = append(streams, n.Host.Stream(500, server), n.Server.Stream(500, host))
	}
	for _, step := range []struct{ command, hooks string }{
		{"tc filter add dev core egress " + continueAll, "xdp tc"},
		{addForwardRule, "tun tun"},
		{deleteForwardRule, "xdp tc"},
		{"tc filter add dev core ingress " + continueAll, "xdp tc"},
		{"tc filter del dev core egress; tc filter del dev core ingress prio 1", "xdp xdp"},
		{addForwardRule, "tun tun"},
		{deleteForwardRule, "xdp xdp"},
	} {
		n.sh(step.command)
		n.waitHooks(step.hooks, "")
		streams[0].Continue(50)
	}
	for _, stream := range streams {
		report := stream.Stop()
		if report.Lost > 0 || report.Duplicates > 0 {
			t.Errorf("%v; %s", report, report.FirstLost())
		}
	}
	warnings := n.Boxes[0].Status().Warnings
	if len(warnings) > 0 {
		t.Errorf("the box warns: %q", warnings)
	}
}

func TestAReloadAddsTheFirewallToPortsOnEveryHook(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "auto")
	n.sh("ip tuntap add tunnel mode tun", "ip link set tunnel up", "tc qdisc add dev edge clsact", "tc filter add dev edge ingress "+continueAll)
	open := strings.Replace(n.BoxConfig(0), "[edge]", "[edge, tunnel]", 1)
	n.Boxes = []*lab.Daemon{n.machine.StartAsnfwd(open), n.Node("box2").StartAsnfwd(n.BoxConfig(1))}
	expectUnsolicited := func(want int) {
		t.Helper()
		for _, f := range lab.Families {
			n.waitReachable(f)
			host, _ := ends(f)
			got := len(n.burst(n.Server, n.Host, host, 10, 10))
			if got != want {
				t.Errorf("in %v, %d of 10 unsolicited packets passed, want %d", f, got, want)
			}
		}
	}
	n.waitHooks("tc tun xdp", "")
	expectUnsolicited(10)

	n.Boxes[0].Reload(open + "  firewall: {inside: [edge], allow_inbound: [udp/9]}\n")
	n.Wait("the reload", func() error { return lab.Equal(n.Boxes[0].Status().Reloads, 1) })
	expectUnsolicited(0)
	n.waitHooks("tun tun tun", "box.firewall is set")

	n.Boxes[0].Reload(open)
	n.waitHooks("tc tun xdp", "")
	expectUnsolicited(10)
}

func TestAForcedHookWarnsOfWhatItBypasses(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "xdp")
	n.Start()
	n.sh("tc qdisc add dev core root tbf rate 10mbit burst 10k limit 10k")
	const warning = "XDP would take packets past the tbf qdisc of core; set box.datapath to auto"
	n.waitWarning(warning, true)
	n.waitHooks("xdp xdp", "")
	found := n.doctor()
	if !strings.Contains(found, "warning: "+warning) {
		t.Errorf("doctor finds:\n%s", found)
	}
	n.sh("tc qdisc del dev core root")
	n.waitWarning(warning, false)
}

func TestAPortWithItsOwnIPv6ForwardingOffIsExplained(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, "auto")
	n.Start()
	n.machine.Sysctl("net.ipv6.conf.edge.forwarding", "0")
	const remedy = "sysctl net/ipv6/conf/edge/forwarding=1"
	n.waitWarning(remedy, true)
	n.waitReachable(lab.IPv6)
	n.sh(remedy)
	n.waitWarning(remedy, false)
}

package machine

import (
	"net"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
)

// The systemd unit withholds CAP_SYS_ADMIN, without which a tcx program has no name.
func TestABoxWithoutSysAdminKnowsItsOwnTCXProgram(t *testing.T) {
	t.Parallel()
	need.Linux(t, 6, 6)
	n := newNetwork(t, "tc")
	box := n.machine.Asnfwd(n.BoxConfig(0))
	n.Boxes = []*lab.Daemon{box, n.Node("box2").StartAsnfwd(n.BoxConfig(1))}
	confined := func(command string) []string {
		return []string{"--bounding-set", "-all,+net_admin,+net_raw,+bpf,+perfmon", lab.Binary(t), command, "-c", box.Config}
	}
	start := func() {
		box.Process = n.machine.Start("setpriv", confined("run")...)
		box.WaitStarted()
		box.WaitReady()
		n.expectFastPath()
	}
	start()
	_, server := ends(lab.IPv4)
	stream := n.Host.Stream(500, server)
	box.Kill()
	stream.Continue(50)
	start()
	stream.Continue(50)
	report := stream.Stop()
	if report.Lost > 0 || report.Duplicates > 0 {
		t.Errorf("%v; %s", report, report.FirstLost())
	}
	n.expectTCXPrograms("after a restart", 1)

	box.Kill()
	n.machine.Run("setpriv", confined("cleanup")...)
	n.expectTCXPrograms("after cleanup", 0)
}

func (n *network) expectTCXPrograms(when string, want int) {
	n.t.Helper()
	for _, name := range []string{"edge", "core"} {
		n.machine.Must(func() error {
			port, err := net.InterfaceByName(name)
			if err != nil {
				return err
			}
			found, err := link.QueryPrograms(link.QueryOptions{Target: port.Index, Attach: ebpf.AttachTCXIngress})
			if err == nil && len(found.Programs) != want {
				n.t.Errorf("%s, %s has %d tcx programs, want %d", when, name, len(found.Programs), want)
			}
			return err
		})
	}
}

package box

import (
	"encoding/json"
	"errors"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/stacked"
)

// doctor runs the command, and checks its exit status and that it changes nothing.
func doctor(t *testing.T, d *lab.Daemon) (found datapath.Diagnosis) {
	t.Helper()
	before := kernelState(t, d.Node)
	out, err := d.Node.Command(lab.FastBinary(t), "doctor", "--json", "-c", d.Config).Output()
	if err := json.Unmarshal(out, &found); err != nil {
		t.Fatalf("%v in %s", err, out)
	}
	if exit, failed := errors.AsType[*exec.ExitError](err); failed == found.Healthy || failed && exit.ExitCode() != 1 {
		t.Errorf("it ended with %v for %s", err, out)
	}
	assertState(t, d.Node, before)
	return found
}

func TestDoctorForetellsStatusAndItsCommandsMend(t *testing.T) {
	needPeerFeatures(t)
	t.Parallel()
	c := lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{"auto", "tun"}})
	box := c.Node("box1")
	// An interface's name is data, in a command too.
	const odd = `a;b'$(c).d`
	stacked.Bridge(box, "edge")
	box.Run("ip", "link", "add", odd, "type", "veth", "peer", "far")
	box.IP("link set far up", "link set core mtu 1500", "route del 11.0.0.0/8")
	box.Sysctl("net.ipv4.conf.edge.forwarding", "0")
	config := strings.Replace(c.BoxConfig(0), "[edge]", `[edge, "`+odd+`"]`, 1)

	d := box.Asnfwd(strings.Replace(config, "[core]", "[core, edge-wire, eth9]", 1))
	faults := slices.DeleteFunc(doctor(t, d).Findings, func(f ports.Finding) bool { return f.Level != ports.Fault && f.Subject != "eth9" })
	if len(faults) != 2 || faults[0].Advice != "name edge instead" || faults[1].Subject != "eth9" || faults[1].Level != ports.Warning {
		t.Errorf("the errors are %+v", faults)
	}

	d.WriteConfig(config)
	found := doctor(t, d)
	d.Start()
	d.WaitReady()
	s := d.Status()
	want := found.Findings.Warnings()
	if len(want) != 4 || !slices.Equal(s.Warnings, want) || s.Datapath != found.Datapath {
		t.Errorf("on %s the warnings are %q, but were to be %q on %s", s.Datapath, s.Warnings, want, found.Datapath)
	}
	for i, p := range s.Ports {
		want := found.Ports[i]
		if p.Hook != want.Hook || p.Reason != want.Reason {
			t.Errorf("got %+v, but it was to be %+v", p, want)
		}
	}
	text, _ := box.Command(lab.FastBinary(t), "doctor", "-c", d.Config).Output()
	for line := range strings.Lines(string(text)) {
		if command, is := strings.CutPrefix(strings.TrimSpace(line), "$ "); is {
			box.Run("sh", "-c", command)
		}
	}
	c.Wait("the warnings to go", func() error { return lab.Equal(strings.Join(d.Status().Warnings, "\n"), "") })
	found = doctor(t, d)
	if !found.Healthy {
		t.Errorf("after\n%s\nit finds %+v", text, found.Findings)
	}

	// What nobody can mend with one command.
	box.NFT(`add table ip t; add chain ip t c { type filter hook forward priority 0; }; add rule ip t c iifname "asnfwd-rx" accept`)
	box.IP("rule add priority 100 iif edge to 192.0.2.0/24 prohibit", "link add beside link far up type macvlan", "address add 198.51.100.9/24 dev beside")
	waitWarning(c.Lab, d, "the routing rule of priority 100 needs packets to cross the kernel once", true)
	waitWarning(c.Lab, d, "hosts that send to it bypass the box", true)
}

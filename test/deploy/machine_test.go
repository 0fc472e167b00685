package deploy

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

type container struct {
	// network is the path of its namespace, unless it shares another's.
	id, network string
}

// inNetwork runs one of this machine's tools in the container's network, which costs
// far less than `docker exec`.
func (c container) inNetwork(command string) (string, error) {
	if c.network == "" {
		return "", fmt.Errorf("the container %s has no network of its own", c.id)
	}
	return try(append([]string{"nsenter", "--net=" + c.network}, strings.Fields(command)...)...)
}

// machine is a Debian system with systemd, in a container with no network but
// the lab's cables.
type machine struct {
	name string
	container
}

// boot starts a machine and moves the ports of the lab's node of that name into
// it. Each port is "name address/length".
func boot(t *testing.T, l *lab.Lab, name string, ports ...string) machine {
	t.Helper()
	m := machine{name, container{id: project + "-" + name}}
	testdata, err := filepath.Abs("testdata")
	must(t, err)
	t.Cleanup(func() {
		if t.Failed() {
			out, _ := m.try("set +e; asnfwd status; birdc show protocols; ip rule; ip route | head -n 20; journalctl --no-pager -n 25")
			t.Logf("%s:\n%s", name, out)
		}
		run(t, "docker", "rm", "--force", m.id)
	})
	run(t, "docker", "run", "--detach", "--name", m.id, "--label", guideLabel, "--hostname", name, "--network", "none",
		"--cgroupns", "private", "--security-opt", "apparmor=unconfined", "--env", "container=docker",
		"--cap-add", "SYS_ADMIN", "--cap-add", "NET_ADMIN", "--cap-add", "NET_BROADCAST", "--device", "/dev/net/tun",
		"--sysctl", "net.ipv4.ip_forward=1", "--sysctl", "net.ipv4.conf.all.rp_filter=0", "--sysctl", "net.ipv4.conf.default.rp_filter=0",
		"--sysctl", "net.ipv4.conf.all.accept_local=1", "--volume", testdata+":/testdata:ro", "--workdir", "/root", nodeImage, "sh", "/testdata/boot")
	m.network = strings.TrimSpace(run(t, "docker", "inspect", "--format", "{{.NetworkSettings.SandboxKey}}", m.id))
	var script strings.Builder
	for _, p := range ports {
		port, address, _ := strings.Cut(p, " ")
		if port != "lo" {
			l.Node(name).IP("link set dev " + port + " netns " + m.network)
		}
		fmt.Fprintf(&script, "ip address add %s dev %s; ip link set dev %[2]s up\n", address, port)
	}
	m.run(t, script.String()+"until systemctl is-system-running 2>/dev/null; do sleep 0.1; done")
	return m
}

// try runs a script as an operator's shell would, but ends at the first failure.
func (m machine) try(script string) (string, error) {
	return try("docker", "exec", m.id, "timeout", "90", "sh", "-ec", script)
}

func (m machine) run(t *testing.T, script string) string {
	t.Helper()
	out, err := m.try(script)
	must(t, err)
	return out
}

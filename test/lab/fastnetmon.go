package lab

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab/sandbox"
)

// StartFastNetMon starts FastNetMon, which watches the networks, one to a line. It
// gets a /var/log of its own, where it writes reports whatever its configuration says.
func (n *Node) StartFastNetMon(config, networks string) *Process {
	t := n.lab.t
	t.Helper()
	n.lab.check(os.MkdirAll(filepath.Join(n.Dir, "log"), 0o755))
	config += fmt.Sprintf("\ndisable_usage_report = on\nnetworks_list_path = %s\nwhite_list_path = %s\ncli_stats_file_path = %s\ncli_stats_ipv6_file_path = %s\n",
		n.WriteFile("networks_list", networks), n.WriteFile("networks_whitelist", ""), filepath.Join(n.Dir, "stats"), filepath.Join(n.Dir, "stats6"))
	command := sandbox.Command(need.Program(t, "fastnetmon"), "--log_to_console", "--disable_pid_logic", "--configuration_file", n.WriteFile("fastnetmon.conf", config))
	return n.start("fastnetmon", command, true, "/var/log")
}

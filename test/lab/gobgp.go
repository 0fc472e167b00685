package lab

import (
	"strings"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

// GoBGP is a running gobgpd.
type GoBGP struct {
	*Process
	Node *Node
}

// StartGoBGP starts gobgpd with a configuration in TOML. It writes no kernel routes.
func (n *Node) StartGoBGP(config string) *GoBGP {
	t := n.lab.t
	t.Helper()
	g := &GoBGP{Node: n}
	g.Process = n.startRouter(need.Program(t, "gobgpd"), "--log-plain", "--pprof-disable", "--api-hosts", "127.0.0.1:50051", "-f", n.WriteFile("gobgpd.conf", config))
	n.lab.Wait("gobgpd to answer", func() error {
		_, err := n.Try("gobgp", "global")
		return err
	})
	return g
}

// Control runs a gobgp command and returns its output.
func (g *GoBGP) Control(command string) string {
	g.Node.lab.t.Helper()
	return g.Node.Run("gobgp", strings.Fields(command)...)
}

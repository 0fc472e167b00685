package fabric

import (
	"testing"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/cli/clitest"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

func wantOutput(t *testing.T, line string, status int, phrases ...string) string {
	t.Helper()
	root := &cobra.Command{Use: "asnfwd", SilenceErrors: true, SilenceUsage: true}
	root.AddCommand(Feature.Command())
	return clitest.WantOutput(t, root, line, status, phrases...)
}

func TestFabricLabelPrintsTheBareLabel(t *testing.T) {
	got := wantOutput(t, "fabric label --keys 67,71,73 --ports 1,2,3", 0)
	if got != "246159\n" {
		t.Errorf("got %q", got)
	}
	wantOutput(t, "fabric label --keys 4,6 --ports 1,1", 2, "share the factor 2")
	wantOutput(t, "fabric label --keys 4,3 --ports 1", 2, "a port for each key")
	wantOutput(t, "fabric label --keys 4,x --ports 1,1", 2, `"x" is not a whole number`)
}

func TestFabricPlanOfTheCampus(t *testing.T) {
	plan := "fabric plan " + need.Shared(t, "data/campus.links")
	wantOutput(t, plan, 0, "19 nodes, 28 links", "0 of 12 paths need a stack", "s3 s19 s17 s15 s11 s8 s7 s5 s1")
	wantOutput(t, plan+" s4 s2 --without s7,s8", 0, "s4 s6 s7 s9 s13 s16 s17 s18 s2")
	wantOutput(t, plan+" s3 s2 --json", 0, `"label": "`, `"label_bits"`, `"cost": 4`)
	wantOutput(t, plan+" s4 s2 --without s6", 1, "no path from s4 to s2")
	wantOutput(t, plan+" s4 s99", 1, `no node "s99"`)
	wantOutput(t, plan+" --without s7,s19", 1, "no link joins s7 and s19")
	wantOutput(t, plan+" s4", 2, "needs a second node")
}

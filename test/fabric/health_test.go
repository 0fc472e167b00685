package fabric

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/asnfwd/asnfwd/test/fabric/fabriclab"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/tables"
)

// twoExits is the fork on XDP, with a prefix that is best reached behind s2, and else behind s3.
type twoExits struct {
	*fabriclab.Fabric
	best, backup string
	to           netip.Addr
}

func startTwoExits(t *testing.T) twoExits {
	f := fabriclab.New(t, fabriclab.Options{Links: fork, Format: "key,stack,key", Exits: exits[:2], Feeds: 2, RouteServer: "box_timeout: 5m"})
	f.Start()
	prefix := netip.MustParsePrefix("203.0.113.0/24")
	for feed, exit := range exits[:2] {
		peer, file := lab.Peer{Address: exit, ASN: 65101 + uint32(feed)}, filepath.Join(f.Dir, fmt.Sprint(feed, ".mrt"))
		table := tables.Table{{Prefix: prefix, Peer: peer, Exit: exit, ASPath: []uint32{peer.ASN, 64501, 64501}[:2+feed]}}
		if err := table.WriteMRT(file); err != nil {
			t.Fatal(err)
		}
		f.Replay(feed, file)
	}
	f.WaitReady()
	f.Wait("s1 to have checked both paths", func() error { return lab.Equal(strings.Count(f.Daemons["s1"].Run("paths"), " up "), 2) })
	x := twoExits{f, f.Behind[exits[0]], f.Behind[exits[1]], prefix.Addr().Next()}
	f.Node("h1a").WaitReach(x.best, x.to.String())
	return x
}

func (f twoExits) wantFailover(t *testing.T, fault func()) {
	stream := f.Node("h1a").Stream(500, f.to)
	stream.Continue(50)
	fault()
	stream.WaitAt(f.backup, f.to)
	stream.Continue(500)
	report := stream.Stop()
	t.Log(report)
	if !report.Took(f.to, f.best, f.backup) {
		t.Errorf("packets came out at %v", report.Path(f.to))
	}
}

func TestAnExitIsUpOnlyWhilePacketsReachIt(t *testing.T) {
	t.Parallel()
	scenario := lab.Scenarios(t, startTwoExits)
	scenario("its box loses the fabric, and keeps its session", func(t *testing.T, f twoExits) {
		f.wantFailover(t, func() { f.Node("r2").IP("link set s2 down") })
	})
	scenario("a link is cut between relays whose daemons are paused", func(t *testing.T, f twoExits) {
		f.Daemons["r1"].Signal(syscall.SIGSTOP)
		f.Daemons["r2"].Signal(syscall.SIGSTOP)
		f.wantFailover(t, func() { f.Node("r1").IP("link set r2 down") })
	})
	scenario("damping leaves a box its only link", func(t *testing.T, f twoExits) {
		stream := f.Node("h1a").Stream(500, f.to)
		stream.Continue(50)
		for _, then := range []string{"up", "up", "flapping"} {
			f.Node("r1").IP("link set s1 down")
			f.Wait("the loss to be noticed", func() error { return lab.Equal(f.Paths("rs1", "s1", "s2") == "s1 r1 r2 s2", false) })
			f.Node("r1").IP("link set s1 up")
			f.WaitLink("r1", "s1", then)
		}
		f.Node("h1a").WaitReach(f.best, f.to.String())
		t.Log(stream.Stop())
		f.WaitLink("r1", "s1", "flapping") // still
	})
}

package fabric

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/fabric/fabriclab"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/tables"
)

// The probes come from behind s1, and s3 is nearer than s2.
//
//	s1 -- r1 -- r2 -- s2
//	      |
//	      s3
const fork = "s1 r1\nr1 r2\nr2 s2\nr1 s3"

// exits has the far exit and the near one in IPv4, and then both in IPv6.
var exits = slices.Concat(lab.IPv4.Addrs("100.64.2.11", "100.64.3.13"), lab.IPv6.Addrs("100.64.2.11", "100.64.3.13"))

type fabricWithExits struct {
	*fabriclab.Fabric
	// models has the expected routes of each family.
	models []tables.Model
	host   *lab.Node
	server *lab.Daemon
}

func startWithExits(t *testing.T) fabricWithExits {
	f := fabriclab.New(t, fabriclab.Options{
		Links: fork, Format: "key,key,stack", Portable: []string{"r2", "s3"}, IPv6: true, Exits: exits[:2], Feeds: 2,
		RouteServer: "exits: nearest\n  locators: origin",
	})
	f.UseFastBinary()
	f.Start()
	// Both feeds have two prefixes: one equally good, and one better by the first.
	tied, preferred := netip.MustParsePrefix("203.0.113.0/25"), netip.MustParsePrefix("203.0.113.128/25")
	var models []tables.Model
	var files [2][]string
	for i, family := range f.Families() {
		peers := []lab.Peer{{Address: exits[2*i], ASN: 65101}, {Address: exits[2*i+1], ASN: 65103}}
		generated := tables.Generate(tables.Options{Seed: 1, Prefixes: 1000, Peers: peers, Family: family})
		models = append(models, generated.Model())
		for feed, peer := range peers {
			table := tables.Table{
				{Prefix: family.Prefix(tied), Peer: peer, Exit: peer.Address, ASPath: []uint32{peer.ASN, 64500}},
				{Prefix: family.Prefix(preferred), Peer: peer, Exit: peer.Address, ASPath: []uint32{peer.ASN, 64501, 64501}[:2+feed]},
			}
			if feed == 0 {
				table = append(table, generated...)
			}
			files[feed] = append(files[feed], filepath.Join(f.Dir, fmt.Sprint(family, feed, ".mrt")))
			if err := table.WriteMRT(files[feed][i]); err != nil {
				t.Fatal(err)
			}
		}
	}
	f.Replay(0, files[0]...)
	f.Replay(1, files[1]...)
	f.WaitReady()
	return fabricWithExits{f, models, f.Node("h1a"), f.Daemons["rs1"]}
}

func TestExits(t *testing.T) {
	t.Parallel()
	scenario := lab.Scenarios(t, startWithExits)
	scenario("the model's exits, each packet counted once", func(_ *testing.T, f fabricWithExits) {
		probes := 0
		for _, model := range f.models {
			probes += f.CheckExits(model)
		}
		f.Wait("the traffic to be reported", func() error {
			var exits []struct{ Packets int }
			f.server.JSON(&exits, "exits")
			total := 0
			for _, e := range exits {
				total += e.Packets
			}
			return lab.Equal(total, probes)
		})
	})
	for i, family := range lab.Families {
		far, near := exits[2*i], exits[2*i+1]
		both := family.Addrs("203.0.113.1", "203.0.113.129")
		scenario(family.String()+": lookup gives the locator that packets get", func(_ *testing.T, f fabricWithExits) {
			// The route server has a locator for the origin too, which the fabric does not use.
			box, address := f.Daemons["s1"], both[1].String()
			f.host.WaitReach(f.Behind[far], address)
			f.Wait("lookup to give the exit's locator", func() error {
				var all []struct{ Exit, Locator string }
				f.server.JSON(&all, "exits")
				at := slices.IndexFunc(all, func(e struct{ Exit, Locator string }) bool { return e.Exit == far.String() })
				return lab.Equal(box.Lookup(address).Locator, all[at].Locator)
			})
		})
		scenario(family.String()+": the nearer of tied exits, and drains of exits", func(t *testing.T, f fabricWithExits) {
			f.host.WaitReach(f.Behind[near], both[0].String())
			f.host.WaitReach(f.Behind[far], both[1].String())
			stream := f.host.Stream(1000, both...)
			for _, c := range [][2]netip.Addr{{far, near}, {near, far}} {
				f.server.Run("drain", c[0].String(), "--force")
				stream.WaitAt(f.Behind[c[1]], both...)
				f.server.Run("undrain", c[0].String())
				stream.WaitAt(f.Behind[near], both[0])
				stream.WaitAt(f.Behind[far], both[1])
			}
			report := stream.Stop()
			if report.Lost > 0 {
				t.Errorf("%v; %s", report, report.FirstLost())
			}
		})
		scenario(family.String()+": the MTU toward an exit", func(t *testing.T, f fabricWithExits) {
			f.host.WaitReach(f.Behind[far], both[1].String())
			f.host.Transfer(f.Node(f.Behind[far]), both[1].String(), 1<<20)
			route := f.host.Run("ip", "route", "get", both[1].String())
			if !strings.Contains(route, "mtu 1484") {
				t.Errorf("the host has %s", route)
			}
		})
	}
}

func TestAShaperOnAPortOfTheFabricApplies(t *testing.T) {
	t.Parallel()
	f := startWithExits(t)
	box, to := f.Daemons["s1"], netip.MustParseAddr("203.0.113.129")
	box.Node.Run("tc", "qdisc", "add", "dev", "r1", "root", "tbf", "rate", "1gbit", "burst", "1m", "limit", "1m")
	f.Wait("a forced xdp to warn", func() error {
		return lab.Equal(strings.Contains(strings.Join(box.Status().Warnings, "\n"), "fabric: XDP takes frames past the qdisc"), true)
	})

	box.Stop()
	config, err := os.ReadFile(box.Config)
	if err != nil {
		t.Fatal(err)
	}
	box.Node.WriteFile(filepath.Base(box.Config), strings.Replace(string(config), "datapath: xdp", "datapath: auto", 1))
	box.Start()
	stream, before := f.host.Stream(1000, to), 0
	stream.WaitAt(f.Behind[exits[0]], to)
	f.Wait("every packet to pass the qdisc", func() error {
		const packets = 200
		stream.Continue(packets)
		var qdiscs []struct{ Packets int }
		if err := json.Unmarshal([]byte(box.Node.Run("tc", "-s", "-j", "qdisc", "show", "dev", "r1", "root")), &qdiscs); err != nil {
			return err
		}
		passed := qdiscs[0].Packets - before
		before = qdiscs[0].Packets
		return lab.Equal(passed >= packets && passed < before, true)
	})
	stream.WaitAt(f.Behind[exits[0]], to)
}

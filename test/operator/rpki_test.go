package operator

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/features/rpki"
	"github.com/asnfwd/asnfwd/test/lab"
)

// writeROAs replaces stayrtr's file. Each ROA is "prefix maximum-length AS".
func writeROAs(t *testing.T, node *lab.Node, roas ...string) string {
	t.Helper()
	for i, roa := range roas {
		f := strings.Fields(roa)
		roas[i] = fmt.Sprintf(`{"prefix":%q,"maxLength":%s,"asn":%s}`, f[0], f[1], f[2])
	}
	path := node.Dir + "/roas.json"
	if err := os.Rename(node.WriteFile("roas.new", `{"metadata":{},"roas":[`+strings.Join(roas, ",")+"]}"), path); err != nil {
		t.Fatal(err)
	}
	return path
}

// up1 has 20.1.0.0/16 from its holder, AS 7. up3 offers a part of it from AS 666.
func TestASafeFeed(t *testing.T) {
	t.Parallel()
	s := lab.NewStandard(t, lab.StandardOptions{
		IPv6: true, Datapath: "tun",
		Upstream: "import: {bogons: reject, max_length: 24, deny: [20.9.0.0/16]}",
		Routes: [3][]string{
			{"20.1.0.0/16 7", "2a00::/32 7"},
			{"20.2.0.0/16 8"},
			{"20.1.1.0/24 666", "2a00:0:1::/48 666", "20.2.0.0/25 8", "20.2.1.0/24 64512 8", "20.9.0.0/24 9", "192.168.0.0/24 9"},
		},
	})
	const section = "rpki: {caches: [127.0.0.1:3323]}\n"
	node, hijacked := s.Node("rs1"), netip.MustParseAddr("20.1.1.1")
	file := writeROAs(t, node, "20.1.0.0/16 16 7", "2a00::/32 32 7")
	startCache := func(expire string) *lab.Process {
		cache := node.Start("stayrtr", "-bind", "127.0.0.1:3323", "-metrics.addr", "", "-cache", file, "-checktime=false", "-refresh", "1", "-rtr.expire", expire)
		cache.WaitOutput("Server started")
		return cache
	}

	// The cache is slow, so the routes are in long before the ROAs.
	cache := startCache("7200")
	s.Wait("the cache to listen", func() error {
		conn, err := node.DialContext(t.Context(), "tcp", "127.0.0.1:3323")
		if err == nil {
			conn.Close()
		}
		return err
	})
	cache.Signal(syscall.SIGSTOP)
	s.RouteServerLines = section
	s.Start()
	rs := s.RouteServers[0]
	stream := s.Host.Stream(200, hijacked)
	s.Wait("the route server to wait for nothing but the ROAs", func() error { return lab.Equal(rs.Status().Waiting, "waiting for the ROAs of a cache") })
	stream.Continue(50)
	cache.Signal(syscall.SIGCONT)
	s.WaitReady()
	stream.WaitAt("srv1", hijacked)
	path := stream.Stop().Path(hijacked)
	if fmt.Sprint(path) != "[srv1]" {
		t.Errorf("from the start, packets came out at %v", path)
	}

	wantLookup := func(address, prefix, state, reason string) {
		t.Helper()
		s.Wait("the lookup of "+address, func() error {
			var l control.Lookup
			rs.JSON(&l, "lookup", address)
			if l.RPKI == nil || !strings.Contains(l.Reason, reason) {
				return fmt.Errorf("%+v", l)
			}
			return lab.Equal(fmt.Sprint(l.Prefix, " ", *l.RPKI), prefix+" "+state)
		})
	}
	wantLookup("20.1.1.1", "20.1.0.0/16", "valid", "20.1.1.0/24 from AS 666 by 100.64.3.13 is invalid")
	wantLookup("2a00:0:1::1", "2a00::/32", "valid", "is invalid")
	wantLookup("20.2.0.1", "20.2.0.0/16", "not_found", "")
	routes := rs.Run("routes", "100.64.3.13")
	if strings.Count(routes, "\n") != 2 || !strings.Contains(routes, "65103 666 (invalid)") {
		t.Errorf("up3's routes are:\n%s", routes)
	}
	sessions := func() (all string) {
		for _, n := range rs.Status().Neighbors {
			all += fmt.Sprint(n.Sessions)
			got := fmt.Sprint(n.Rejected["bogon"], n.Rejected["max_length"], n.Rejected["deny"])
			if n.Address == lab.Upstreams[2].Address && got != "2 1 1" {
				t.Errorf("up3's bogons, long and denied routes are %s", got)
			}
		}
		return all
	}
	before := sessions()
	s.Wait("the count", func() error {
		return lab.Equal(rpki.StatusIn(rs.Status()).Summary(), "2 ROAs; 2 invalid routes, rejected")
	})

	stream = s.Host.Stream(200, hijacked)
	stream.WaitAt("srv1", hijacked)
	writeROAs(t, node, "20.1.0.0/16 16 7", "20.1.1.0/24 24 666")
	stream.WaitAt("srv3", hijacked)
	writeROAs(t, node, "20.1.0.0/16 16 7")
	stream.WaitAt("srv1", hijacked)

	rs.Reload(strings.Replace(s.RouteServerConfig(0), "3323]", "3323], invalid: accept", 1))
	stream.WaitAt("srv3", hijacked)
	wantLookup("20.1.1.1", "20.1.1.0/24", "invalid", "")
	rs.Reload(s.RouteServerConfig(0))
	stream.WaitAt("srv1", hijacked)

	cache.Kill()
	s.Wait("the warning", func() error {
		return lab.Equal(strings.Contains(fmt.Sprint(rs.Status().Warnings), "the last ROAs stay in force"), true)
	})
	stream.Continue(100)
	report := stream.Stop()
	if !report.Took(hijacked, "srv1", "srv3", "srv1", "srv3", "srv1") || report.Lost != 0 || sessions() != before {
		t.Errorf("%v, by %v; sessions %s, and %s before", report, report.Path(hijacked), sessions(), before)
	}

	cache = startCache("2")
	s.Wait("the cache to be back", func() error { return lab.Equal(rpki.StatusIn(rs.Status()).Caches[0].Up, true) })
	cache.Kill()
	wantLookup("20.1.1.1", "20.1.1.0/24", "not_found", "")

	// A looser check asks the feed for its routes again, with the session up.
	rs.Reload(strings.ReplaceAll(s.RouteServerConfig(0), "max_length: 24", "max_length: 25"))
	s.Host.WaitReach("srv3", "20.2.0.1")
}

//go:build bench

package bench

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/test/lab"
)

// roasFor returns an export with a ROA for each of count prefixes, spread over a
// table. The other prefixes are invalid where one of those covers them.
func roasFor(table routingTable, count int) string {
	var text strings.Builder
	text.WriteString(`{"metadata":{},"roas":[`)
	i, made := 0, 0
	for route := range table.Routes() {
		i++
		if made < i*count/table.Len() && len(route.Offers) > 0 {
			origin := route.Offers[0].Origin
			made++
			if made > 1 {
				text.WriteByte(',')
			}
			fmt.Fprintf(&text, `{"prefix":"%s","maxLength":%d,"asn":%d}`, route.Prefix, route.Prefix.Bits(), origin)
		}
	}
	return text.String() + "]}"
}

// A feed is timed until the route server is ready, which is when it has chosen
// every locator and begins to fill the core.
func TestAFeedWithROAsAndAViewer(t *testing.T) {
	const plain, held, loading, watched = "neither", "800,000 ROAs, loaded before", "800,000 ROAs, loaded meanwhile", "the page, polled 10 times a second"
	table := readFullTable(t)
	f := table.record(t, borderRouter)
	// One cache serves every round, since it is slow to start.
	r := newTrial(t, feedTopology(table))
	defer r.end()
	node := r.Node("server")
	cache := node.Start("stayrtr", "-bind", "127.0.0.1:3323", "-metrics.addr", "", "-checktime=false", "-refresh", "86400",
		"-cache", node.WriteFile("roas.json", roasFor(table, 800_000)))
	cache.WaitOutput("Server started")
	r.settle(cache)

	const withRPKI = "rpki: {caches: [127.0.0.1:3323]}\n"
	config := daemonConfig(serverAddress, asRouteServer, "10.0.0.100 feed, passive: true") + "\nhttp: 127.0.0.1:9179\nhttp_page: true\n"
	round := func(name string) contender {
		return contender{name, func() []float64 {
			more := ""
			if name == held || name == loading {
				more = withRPKI
			}
			if name == loading {
				cache.Signal(syscall.SIGSTOP)
			}
			server := node.StartAsnfwd(config + more)
			defer server.Stop()
			if name == held {
				r.Wait("the ROAs", func() error { return lab.Equal(control.Field[validation](server.Status(), "rpki").Caches[0].Up, true) })
			}
			s := f.connect(r, "feed")
			r.settle(server.Process)
			if name == watched {
				defer watch(node)()
			}
			before, start := cpuSeconds(server.Process), time.Now()
			cache.Signal(syscall.SIGCONT)
			s.send()
			seconds := r.until(start, "the feed to be taken", 1, func() int {
				return map[bool]int{true: 1}[r.status(server).Ready]
			})
			if name == held || name == loading {
				status := r.status(server)
				t.Logf("%d ROAs leave %d of %d prefixes", control.Field[validation](status, "rpki").ROAs, status.Prefixes, table.Len())
			}
			return []float64{seconds, cpuSeconds(server.Process) - before, peakMB(server.Process)}
		}}
	}
	got := compare(fmt.Sprintf("Taking a feed of %d prefixes", table.Len()), commandUnits, 5, round(plain), round(held), round(loading), round(watched))
	atMost("the time with ROAs to that without", got[held][0]/got[plain][0], 1.3)
	fmt.Printf("  with the cache's answer coming at the same time: %.2f\n", got[loading][0]/got[plain][0])
	atMost("the time with a viewer to that without", got[watched][0]/got[plain][0], 1.05)
}

// watch polls the status page as twenty browsers would, until it is stopped.
func watch(node *lab.Node) (stop func()) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	client := http.Client{Transport: &http.Transport{DialContext: node.DialContext}}
	var viewer sync.WaitGroup
	viewer.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
			if reply, err := client.Get("http://127.0.0.1:9179/"); err == nil {
				_, _ = io.Copy(io.Discard, reply.Body)
				reply.Body.Close()
			}
		}
	})
	return func() { cancel(); viewer.Wait(); client.CloseIdleConnections() }
}

// validation is what the benchmark reads of the status of RPKI.
type validation struct {
	ROAs   int
	Caches []struct{ Up bool }
}

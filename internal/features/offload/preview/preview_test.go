package preview

import (
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
	"github.com/asnfwd/asnfwd/internal/features/offload/view"
	"github.com/asnfwd/asnfwd/internal/offline/plan"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

func parse(t *testing.T, args string) plan.Extension {
	e, flags := New(), pflag.NewFlagSet("plan", pflag.ContinueOnError)
	e.AddFlags(flags)
	if err := flags.Parse(strings.Fields(args)); err != nil {
		t.Fatal(err)
	}
	return e
}

// run plans a table in which a /24 of another exit lies in a /16 of each family.
func run(t *testing.T, args, traffic string) (p *plan.Plan, table string) {
	var dump strings.Builder
	for _, route := range []string{"8.0.0.0/16 192.0.2.1", "8.1.0.0/16 192.0.2.1", "8.1.7.0/24 192.0.2.2", "9.0.0.0/8 192.0.2.2", "2001:db8:100::/40 2001:db8::1"} {
		prefix, exit, _ := strings.Cut(route, " ")
		fmt.Fprintf(&dump, "TABLE_DUMP2|1|B|%[2]s|64500|%[1]s|64500 7|IGP|%[2]s|0|0||NAG||\n", prefix, exit)
	}
	must := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	e := parse(t, args+" --offload-table table")
	_, outputs, err := e.Files()
	must(err)
	must(e.Load(strings.NewReader(traffic)))
	source, err := plan.Read(plan.Input{Names: []string{"-"}, Stdin: strings.NewReader(dump.String())})
	must(err)
	p, err = plan.Make(source, plan.Settings{}, nil)
	must(err)
	must(p.Extend(e, true))
	var out strings.Builder
	must(outputs[0].Write(&out))
	return p, out.String()
}

func TestAnAggregateWithAHoleBeatsTheBusiestPrefixes(t *testing.T) {
	p, table := run(t, "--offload 2 --traffic -", "8.0.0.1,40\n8.1.0.1,30\n8.1.7.1,10\n9.0.0.1,15\n20.0.0.1,5\n2001:db8:100::1,7\n")
	wantTable := "8.0.0.0/15\t192.0.2.1\n8.1.7.0/24\t192.0.2.2\n2001:db8:100::/40\t2001:db8::1\n"
	if table != wantTable {
		t.Errorf("the table is\n%swant\n%s", table, wantTable)
	}
	var report struct {
		Offload Result
		IPv6    struct{ Offload Result }
	}
	text, _ := json.Marshal(p.Report)
	if err := json.Unmarshal(text, &report); err != nil {
		t.Fatal(err)
	}
	want := (Result{Budget: 2, Routes: 2, Share: 0.8, ShareBusiest: 0.7, WrongBusiest: 0.1, Traffic: "-", Bytes: 100})
	if report.Offload != want {
		t.Errorf("got %+v, want %+v", report.Offload, want)
	}
	got := report.IPv6.Offload
	if got.Routes != 1 || got.Share != 1 {
		t.Errorf("IPv6 has %+v", got)
	}
}

func TestAssumedTrafficIsSaidSoInTextAndOnThePage(t *testing.T) {
	p, _ := run(t, "--offload 3", "")
	var text, page strings.Builder
	if p.WriteText(&text) != nil || p.WriteHTML(&page) != nil {
		t.Fatal("the report cannot be written")
	}
	if !strings.Contains(text.String(), "law is assumed") || !strings.Contains(page.String(), "law is assumed") || !strings.Contains(page.String(), "share of bytes by number of routes") {
		t.Errorf("got\n%s\n%s", &text, &page)
	}
}

func TestFlagsThatMakeNoSenseAreRefused(t *testing.T) {
	for args, message := range map[string]string{
		"--offload 0": "no number of routes", "--traffic f": "need --offload N", "--offload 5 --traffic - -": "both be standard input",
	} {
		if _, _, err := parse(t, args).Files(); err == nil || !strings.Contains(err.Error(), message) {
			t.Errorf("%s: got %v, want %q", args, err, message)
		}
	}
}

func TestTheCheckFindsOneWrongAddress(t *testing.T) {
	table, exit, aggregate := fib.New(fib.Options{}), netip.MustParseAddr("192.0.2.1"), netip.MustParsePrefix("8.0.0.0/16")
	table.Apply(fib.Route{Prefix: aggregate, Offers: []fib.Offer{{Exit: exit}}})
	table.Apply(fib.Route{Prefix: netip.MustParsePrefix("8.0.9.9/32"), Discard: true})
	v := view.New(table, view.Limits{})
	_, err := verify(table, v, []optimizer.Route{{Prefix: aggregate, Hop: v.Hop(exit)}}, nil)
	if err == nil || !strings.Contains(err.Error(), "8.0.9.9 would leave") {
		t.Errorf("got %v", err)
	}
}

// The shares are those that a first, independent optimizer reached with its own
// draw of the same kind of traffic. Ours may leave the box a tenth more.
func TestSharesOnARealTable(t *testing.T) {
	dump, err := os.Open(need.Shared(t, "data/rrc06-2010.mrt.gz"))
	if err != nil {
		t.Fatal(err)
	}
	defer dump.Close()
	source, err := plan.Read(plan.Input{Names: []string{"-"}, Stdin: dump})
	if err != nil {
		t.Fatal(err)
	}
	table, everything := fib.New(fib.Options{}), netip.MustParsePrefix("0.0.0.0/0")
	for route := range source.Routes() {
		table.Apply(route)
	}
	v := view.New(table, view.Limits{Exits: []netip.Prefix{everything}})
	for exponent, shares := range map[float64]map[int]float64{1.0: {1000: 0.628, 16000: 0.936}, 1.3: {8000: 0.982, 30000: 0.998}} {
		traffic := zipf(table, everything)
		for i, rank := range rand.New(rand.NewPCG(2, 2)).Perm(len(traffic)) {
			traffic[i].Bytes = math.Pow(float64(rank+1), -exponent)
		}
		problem := optimizer.NewProblem(v.Copy(), traffic)
		for budget, reference := range shares {
			routes := problem.Choose(budget).Routes
			carried, err := verify(table, v, routes, traffic)
			share := carried / problem.Total()
			if err != nil || len(routes) > budget || 1-share > 1.1*(1-reference) {
				t.Errorf("exponent %v, budget %d: %d routes carry %.4f, and the reference %.3f; %v", exponent, budget, len(routes), share, reference, err)
			}
		}
	}
}

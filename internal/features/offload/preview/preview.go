// Package preview is `asnfwd plan --offload`: the share of some traffic that a
// router could forward by itself, with a number of routes.
package preview

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"slices"

	"github.com/spf13/pflag"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
	"github.com/asnfwd/asnfwd/internal/features/offload/trafficfile"
	"github.com/asnfwd/asnfwd/internal/features/offload/view"
	"github.com/asnfwd/asnfwd/internal/offline/plan"
)

// curvePoints is how many prices are tried for the page's drawing.
const curvePoints = 20

// Result is what offload would do in one address family.
//
//reference:json plan: the field offload (with --offload; the field ipv6 has its own)
type Result struct {
	Budget       int     `json:"budget"`        // the number of routes that the router has room for
	Routes       int     `json:"routes"`        // the number of routes chosen
	Holes        int     `json:"holes"`         // how many of them lead back to the box
	Share        float64 `json:"share"`         // the share of the bytes, from 0 to 1, that they lead straight to the right exit
	ShareBusiest float64 `json:"share_busiest"` // the same for a table of the busiest prefixes
	WrongBusiest float64 `json:"wrong_busiest"` // the share that the busiest prefixes would lead to a wrong exit
	Traffic      string  `json:"traffic"`       // the file of --traffic, or zipf if the traffic is assumed
	Bytes        float64 `json:"bytes"`         // the traffic that the shares refer to, which leaves out that to your own prefixes
}

type extension struct {
	flags             *pflag.FlagSet
	budget            int
	trafficFile, file string
	traffic           []optimizer.Flow
	// lines are those of --offload-table.
	lines []string
}

// New returns the extension of `asnfwd plan`.
func New() plan.Extension { return new(extension) }

func (e *extension) AddFlags(flags *pflag.FlagSet) {
	e.flags = flags
	flags.IntVar(&e.budget, "offload", 0, "show what share of the bytes a router could forward itself with `N` routes of each family")
	flags.StringVar(&e.trafficFile, "traffic", "", "for --offload, the traffic in `FILE`: lines of address,bytes, the CSV of nfdump or pmacct, or a capture")
	flags.StringVar(&e.file, "offload-table", "", "write each route of --offload with its exit, or \"box\", to `FILE`")
}

func (e *extension) Files() (inputs []string, outputs []plan.Output, err error) {
	switch {
	case e.flags.Changed("offload") && e.budget < 1:
		return nil, nil, fmt.Errorf("--offload: %d is no number of routes; give the room that the router has, such as 16000", e.budget)
	case e.budget == 0 && (e.trafficFile != "" || e.file != ""):
		return nil, nil, errors.New("--traffic and --offload-table need --offload N, the number of routes that the router has room for")
	case e.trafficFile == "-" && slices.Contains(e.flags.Args(), "-"):
		return nil, nil, errors.New("--traffic and the table cannot both be standard input")
	}
	if e.file != "" {
		outputs = []plan.Output{{Flag: "--offload-table", Name: e.file, Write: e.writeTable}}
	}
	return []string{e.trafficFile}, outputs, nil
}

func (e *extension) Load(in io.Reader) (err error) {
	if e.trafficFile == "" {
		return nil
	}
	if e.trafficFile != "-" {
		f, err := os.Open(e.trafficFile)
		if err != nil {
			return fmt.Errorf("--traffic: %s: %w", e.trafficFile, errors.Unwrap(err))
		}
		defer f.Close()
		in = f
	}
	if e.traffic, err = trafficfile.Read(in); err != nil {
		return fmt.Errorf("--traffic: %s: %w", e.trafficFile, err)
	}
	return nil
}

func (e *extension) Analyze(table *fib.Table, page bool) (*plan.Section, error) {
	if e.budget == 0 {
		return nil, nil
	}
	everything := netip.PrefixFrom(table.Range().Prefix().Addr(), 0).Masked()
	v := view.New(table, view.Limits{Exits: []netip.Prefix{everything}})
	r, traffic := Result{Budget: e.budget, Traffic: e.trafficFile}, slices.Clone(e.traffic)
	if e.trafficFile == "" {
		r.Traffic, traffic = assumed, zipf(table, everything)
	}
	uncounted := v.Uncounted()
	traffic = slices.DeleteFunc(traffic, func(f optimizer.Flow) bool { return !everything.Contains(f.To) || uncounted.Contains(f.To) })
	problem := optimizer.NewProblem(v.Copy(), traffic)
	routes := problem.Choose(e.budget).Routes
	carried, err := verify(table, v, routes, traffic)
	if err != nil {
		return nil, fmt.Errorf("--offload: %w; that is a fault in asnfwd, so please report it with the input", err)
	}
	busy := rank(table, traffic)
	r.Routes, r.Bytes = len(routes), problem.Total()
	if r.Bytes > 0 {
		right, wrong := busy.take(e.budget)
		r.Share, r.ShareBusiest, r.WrongBusiest = min(carried/r.Bytes, 1), min(right/r.Bytes, 1), wrong/r.Bytes
	}
	for _, route := range routes {
		to := v.Address(route.Hop).String()
		if route.Hop == optimizer.Box {
			r.Holes, to = r.Holes+1, "box"
		}
		e.lines = append(e.lines, route.Prefix.String()+"\t"+to+"\n")
	}
	section := &plan.Section{Field: "offload", Value: r, Text: r.text()}
	if page {
		section.HTML, err = r.html(problem.Curve(curvePoints), busy)
	}
	return section, err
}

func (e *extension) writeTable(w io.Writer) error {
	out := bufio.NewWriter(w)
	for _, line := range e.lines {
		_, _ = out.WriteString(line) // Flush reports the error.
	}
	return out.Flush()
}

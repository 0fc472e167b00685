// Package plan works out, from MRT files, what the core would hold and where
// traffic would leave, with the same code that a route server runs.
package plan

import (
	"bufio"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"strconv"

	"github.com/asnfwd/asnfwd/fib"
)

// Settings are the route server's settings to preview.
type Settings struct {
	Range     fib.Range
	ExitsOnly bool
	MaxRoutes int
	// Without are exits to drain.
	Without []netip.Addr
}

// Plan is a table with its locators in place.
type Plan struct {
	Report
	table *fib.Table
	core  map[netip.Addr]netip.Addr // exit by locator
}

// Make works out a plan and checks it against its source.
func Make(source *Source, s Settings, progress *Progress) (*Plan, error) {
	defer progress.Clear()
	p := &Plan{table: fib.New(fib.Options{Range: s.Range, Core: &fib.CoreOptions{ExitsOnly: s.ExitsOnly, MaxRoutes: s.MaxRoutes}})}
	p.describe(source, s)
	want := newModel(source.Dump.Len(), s.Without)
	for route := range source.Dump.Routes() {
		progress.step("choosing locators", p.table.Len(), source.Dump.Len())
		p.table.Apply(route)
		want.add(route)
	}
	if err := p.drain(s.Without); err != nil {
		return nil, err
	}
	routes, err := p.table.CoreChanges()
	if err != nil {
		return nil, err
	}
	p.core = make(map[netip.Addr]netip.Addr, len(routes))
	for _, r := range routes {
		p.table.SetLocator(r)
		p.core[r.Locator] = r.Exit
	}
	p.check(want, s.Range, progress)
	p.survey(want, s.Range)
	return p, nil
}

func (p *Plan) drain(exits []netip.Addr) error {
	if len(exits) == 0 {
		return nil
	}
	steering := fib.Steering{Drained: map[netip.Addr]bool{}}
	for _, exit := range exits {
		if !p.table.Offered(exit) {
			var names []string
			for _, e := range largestFirst(p.table.Exits()) {
				names = append(names, e.Address.String())
			}
			return fmt.Errorf("--without: no route has the next hop %s (the exits are: %s)", exit, someOf(names))
		}
		steering.Drained[exit] = true
	}
	moves, stuck := p.table.Preview(steering)
	p.table.Steer(steering)
	w := &Without{Exits: slices.SortedFunc(maps.Keys(steering.Drained), netip.Addr.Compare), Moves: []Move{}, NoOtherExit: noExamples()}
	for _, m := range moves {
		w.Moved += m.Prefixes
		w.Moves = append(w.Moves, Move{m.From, m.To, Examples{m.Prefixes, m.Examples}})
	}
	for _, m := range stuck {
		w.NoOtherExit.Prefixes += m.Prefixes
		w.NoOtherExit.Examples = append(w.NoOtherExit.Examples, m.Examples...)
	}
	p.Without = w
	return nil
}

func largestFirst(exits []fib.Exit) []fib.Exit {
	slices.SortStableFunc(exits, func(a, b fib.Exit) int { return b.Prefixes - a.Prefixes })
	return exits
}

// WriteTable writes a line for each prefix: itself, its origin, its exit and
// its locator.
func (p *Plan) WriteTable(w io.Writer) error {
	out := bufio.NewWriter(w)
	for e := range p.table.All() {
		line := append(e.Prefix.AppendTo(out.AvailableBuffer()), '\t')
		if e.Origin == 0 {
			line = append(line, '-')
		} else {
			line = strconv.AppendUint(line, uint64(e.Origin), 10)
		}
		for _, a := range [...]netip.Addr{e.Exit, e.Locator} {
			if line = append(line, '\t'); a.IsValid() {
				line = a.AppendTo(line)
			} else {
				line = append(line, '-')
			}
		}
		if _, err := out.Write(append(line, '\n')); err != nil {
			return err
		}
	}
	return out.Flush()
}

// WriteCore writes a line for each of the core's routes: locator and exit.
func (p *Plan) WriteCore(w io.Writer) error {
	out := bufio.NewWriter(w)
	for _, locator := range slices.SortedFunc(maps.Keys(p.core), netip.Addr.Compare) {
		fmt.Fprintf(out, "%s\t%s\n", locator, p.core[locator])
	}
	return out.Flush()
}

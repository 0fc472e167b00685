// Package plan works out, from a router's table, what the core would hold and
// where traffic would leave, with the same code that a route server runs.
package plan

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"strconv"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/roa"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// Settings are the route server's settings to preview.
type Settings struct {
	// Range and Range6 have their defaults if they are unset.
	Range, Range6      fib.Range
	ExitsOnly, Nearest bool
	MaxRoutes          int
	// Without are exits to drain.
	Without []netip.Addr
	// ROAs, unless nil, rank the invalid routes out.
	ROAs *roa.Table
}

// Plan is the IPv4 table with its locators in place. Plan6 is the same for IPv6.
type Plan struct {
	Report
	Plan6 *Plan

	table *fib.Table
	// core has one value for all the locators of an exit, which keeps it small
	// enough for the processor's cache.
	core map[netip.Addr]*way
}

// way is where the core leads a locator.
type way struct {
	Exit netip.Addr
	Set  *fib.Set
}

// Make works out a plan and checks it against its source.
func Make(source *Source, s Settings, progress *Progress) (*Plan, error) {
	defer progress.Clear()
	p, err := makeFamily(source, s, cmp.Or(s.Range, fib.DefaultRange()), progress)
	if err != nil {
		return nil, err
	}
	if p.Plan6, err = makeFamily(source, s, cmp.Or(s.Range6, fib.DefaultRange6()), progress); err != nil {
		return nil, fmt.Errorf("IPv6: %w", err)
	}
	p.IPv6 = &p.Plan6.Report
	return p, nil
}

func makeFamily(source *Source, s Settings, r fib.Range, progress *Progress) (*Plan, error) {
	family := wire.FamilyOf(r.Prefix().Addr())
	routes, prefixes := source.Dump.Table(family), source.Dump.Len(family)
	options := fib.CoreOptions{ExitsOnly: s.ExitsOnly, MaxRoutes: s.MaxRoutes, Sets: s.Nearest}
	p := &Plan{table: fib.New(fib.Options{Range: r, Core: &options, Index: routes.Index()}), core: map[netip.Addr]*way{}}
	p.describe(source, s, r)
	if s.ROAs != nil {
		p.RPKI = validate(routes, s.ROAs)
	}
	without := slices.DeleteFunc(slices.Clone(s.Without), func(exit netip.Addr) bool { return !r.Serves(exit) })
	want := newModel(prefixes, without, s.Nearest)
	for route := range source.Dump.Routes(family) {
		progress.step("choosing locators", p.table.Len(), prefixes)
		p.table.Apply(route)
		want.add(route)
	}
	if err := p.drain(without); err != nil {
		return nil, err
	}
	if err := p.fillCore(options); err != nil {
		return nil, err
	}
	p.check(want, progress)
	p.survey(want)
	return p, nil
}

// fillCore announces the locators. It also counts the routes that the other setting of
// `exits` would need.
func (p *Plan) fillCore(options fib.CoreOptions) error {
	ways := map[way]*way{}
	follow := func(o fib.CoreOptions) error {
		p.table.SetCore(o)
		changes, err := p.table.CoreChanges()
		for _, r := range changes {
			p.table.SetLocator(r)
			to := way{r.Exit, r.Set}
			if ways[to] == nil {
				ways[to] = new(to)
			}
			p.core[r.Locator] = ways[to]
			if !r.Exit.IsValid() {
				delete(p.core, r.Locator)
			}
		}
		if o.Sets || p.RoutesNearest == 0 {
			p.RoutesNearest = len(p.core)
		}
		return err
	}
	if !options.Sets && p.table.Ties().Sets > 0 {
		// If the sets' members exceed max_routes, the plan itself still may not.
		_ = follow(fib.CoreOptions{ExitsOnly: options.ExitsOnly, MaxRoutes: options.MaxRoutes, Sets: true})
	}
	return follow(options)
}

// exitsOf returns where the core leads a locator.
func (p *Plan) exitsOf(locator netip.Addr) []netip.Addr {
	switch r, routed := p.core[locator]; {
	case !routed:
		return nil
	case r.Set != nil:
		return r.Set.Paths
	default:
		return []netip.Addr{r.Exit}
	}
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
			line = append(line, '\t')
			if a.IsValid() {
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

// WriteCore writes a line for each of the core's routes: locator and exit. A
// set locator has one for each member.
func (p *Plan) WriteCore(w io.Writer) error {
	out := bufio.NewWriter(w)
	for _, locator := range slices.SortedFunc(maps.Keys(p.core), netip.Addr.Compare) {
		for _, exit := range p.exitsOf(locator) {
			fmt.Fprintf(out, "%s\t%s\n", locator, exit)
		}
	}
	return out.Flush()
}

package plan

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/asnfwd/asnfwd/internal/human"
)

// WriteText writes the report for a person at a terminal.
func (r *Report) WriteText(w io.Writer) error {
	var out bytes.Buffer
	tw := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	line := func(format string, args ...any) { _, _ = fmt.Fprintf(tw, format+"\n", args...) }
	for _, f := range r.Files {
		line("%s: %s", f.Name, f.Summary())
		for _, note := range slices.Concat(f.Warnings, f.Notes) {
			line("  note: %s", note)
		}
	}
	families := r.families()
	for _, family := range families {
		if len(families) > 1 || family != r {
			line("\n== %s ==", family.Family())
		}
		family.writeFamily(line)
	}
	if err := tw.Flush(); err != nil {
		return err
	}
	var text strings.Builder
	for l := range strings.Lines(out.String()) {
		text.WriteString(strings.TrimRight(l, " \n") + "\n")
	}
	_, err := io.WriteString(w, text.String())
	return err
}

func (r *Report) writeFamily(line func(format string, args ...any)) {
	// Figures are padded alike, so that their columns align to the right.
	width := max(len(human.Number(r.Prefixes)), len("prefixes"))
	figure := func(n int) string { return fmt.Sprintf("%*s", width, human.Number(n)) }
	heading := func(s string) string { return fmt.Sprintf("%*s", width, s) }

	line("%s", r.tableSummary())

	line("\nRoutes in the core\t%s\tsaving", heading("routes"))
	for _, s := range r.sizes() {
		mark := ""
		if s.Chosen {
			mark = "  <- this plan"
		}
		line("  %s\t%s\t%s%s", s.Name, figure(s.Routes), r.saving(s.Routes), mark)
	}
	standby := r.standbyNote()
	if standby != "" {
		line("%s", standby)
	}

	line("\nHow prefixes cross the core\t%s", heading("prefixes"))
	for _, way := range r.Ways() {
		line("  %s\t%s", way.Name, figure(way.Prefixes))
	}
	line("Leaving by the wrong exit\t")
	line("  in this plan\t%s", figure(r.WrongExit))
	line("  with one route per origin\t%s", figure(r.OriginOnlyWrongExit))

	line("\n%s", strings.Join(r.tieNotes(), "\n"))
	v := r.RPKI
	if v != nil {
		line("\nOrigin validation, by %s\t%s", human.Count(v.ROAs, "ROA"), heading("routes"))
		line("  valid\t%s\n  not found\t%s\n  invalid, and so rejected\t%s", figure(v.Valid), figure(v.NotFound), figure(v.Invalid))
		for _, route := range v.Rejected {
			line("    %s from AS%d, by %s", route.Prefix, route.Origin, route.Exit)
		}
		line("Moved to another route: %s\nLeft to a shorter prefix: %s\nLeft with no route: %s", v.Replaced, v.Covered, v.Unreachable)
	}

	line("\nInside the locator range %s: %s", r.LocatorPrefix, r.InRange)
	note := r.rangeNote()
	if note != "" {
		line("%s", note)
	}

	line("\nLargest origins\t%s\t%s\tlocator", heading("prefixes"), heading("exits"))
	for _, o := range r.LargestOrigins {
		locator := "-"
		if o.Locator != nil {
			locator = o.Locator.String()
		}
		line("  AS%d\t%s\t%s\t%s", o.ASN, figure(o.Prefixes), figure(o.Exits), locator)
	}
	line("\nLargest exits\t%s\t%s\tlocator", heading("prefixes"), heading("origins"))
	for _, e := range r.LargestExits {
		line("  %s\t%s\t%s\t%s", e.Address, figure(e.Prefixes), figure(e.Origins), e.Locator)
	}
	if len(r.Peers) > 1 {
		line("\nLargest peers (see --peer)\t%s", heading("routes"))
		for _, p := range r.Peers[:min(listed, len(r.Peers))] {
			line("  %s AS%d\t%s", p.Address, p.ASN, figure(p.Routes))
		}
	}

	for _, s := range r.Sections {
		line("\n%s", s.Text)
	}

	wo := r.Without
	if wo != nil {
		line("\nWithout %s, %s would move", join(wo.Exits), human.Count(wo.Moved, "prefix"))
		for _, m := range wo.Moves {
			line("  %s -> %s\t%s\tsuch as %s", m.From, m.To, figure(m.Prefixes), m.Examples.Examples[0])
		}
		line("With no other exit, and so left in place: %s", wo.NoOtherExit)
	}
}

// tieNotes says how many prefixes have tied exits, and what `exits: nearest` costs.
func (r *Report) tieNotes() []string {
	if r.TiedPrefixes == 0 {
		return []string{"No prefix has tied exits, so `exits: nearest` changes nothing."}
	}
	notes := []string{fmt.Sprintf("Tied exits: %s (%.1f%%), in %s.",
		human.Count(r.TiedPrefixes, "prefix"), percent(r.TiedPrefixes, r.Prefixes), human.Count(r.ExitSets, "set"))}
	switch {
	case !r.Nearest:
		return append(notes, fmt.Sprintf("Each uses one exit for the whole network. With --exits nearest each router takes its nearest, and the core holds %s (%+d).",
			human.Count(r.RoutesNearest, "route"), r.RoutesNearest-r.CoreRoutes))
	case r.TiedWithoutSet > 0:
		return append(notes, fmt.Sprintf("Each router takes its nearest, except for %s whose sets do not fit max_routes.", human.Count(r.TiedWithoutSet, "prefix")))
	}
	return append(notes, fmt.Sprintf("Each router takes its nearest, by %s.", human.Count(r.SetLocators, "set locator")))
}

func (r *Report) rangeNote() string {
	switch {
	case r.Clashes.Prefixes > 0:
		return fmt.Sprintf("A route server refuses host routes and next hops in the range, here %s; choose another with --locator-prefix%s.", r.Clashes, map[string]string{"IPv6": "6"}[r.Family()])
	case r.InRange.Prefixes > 0:
		return "Such networks stay reachable: their packets are translated like any others."
	}
	return ""
}

func (r *Report) tableSummary() string {
	s := fmt.Sprintf("%s from %s, leaving by %s",
		human.Count(r.Prefixes, "prefix"), human.Count(r.Origins, "origin"), human.Count(r.Exits, "exit"))
	if r.Partial {
		s += " (only part of the table)"
	}
	return s
}

func (r *Report) standbyNote() string {
	if r.StandbyLocators == 0 {
		return ""
	}
	note := fmt.Sprintf("A running route server adds %s, for exits that are only backups", human.Count(r.StandbyLocators, "standby locator"))
	if r.MaxRoutes > 0 && r.CoreRoutes+r.StandbyLocators > r.MaxRoutes {
		note += "; the smallest origins make room"
	}
	return note + "."
}

// saving says how much smaller a table with that many routes is than today's.
func (r *Report) saving(routes int) string {
	if routes == 0 || routes >= r.Prefixes {
		return "none"
	}
	// Rounded down, so that a table that is not empty never reads as 100%.
	percent := math.Floor(10000*float64(r.Prefixes-routes)/float64(r.Prefixes)) / 100
	factor := fmt.Sprintf("%.1f", float64(r.Prefixes)/float64(routes))
	if r.Prefixes/routes >= 100 {
		factor = human.Number(r.Prefixes / routes)
	}
	return fmt.Sprintf("%.2f%% (%sx)", percent, factor)
}

// Summary tells in one line what was read and what was left out.
func (f File) Summary() string {
	s := human.Count(f.Records, "record")
	for _, reason := range slices.Sorted(maps.Keys(f.Skipped)) {
		s += fmt.Sprintf("; skipped %s (%s)", human.Number(f.Skipped[reason]), strings.ReplaceAll(reason, "_", " "))
	}
	if len(f.SkippedTables) > 0 {
		s += "; tables not read: " + strings.Join(f.SkippedTables, ", ")
	}
	if f.Error != "" {
		s += "; " + f.Error
	}
	return s
}

func (e Examples) String() string {
	if e.Prefixes == 0 {
		return "no prefixes"
	}
	shown := e.Examples[:min(4, len(e.Examples))]
	more := ""
	if e.Prefixes > len(shown) {
		more = ", ..."
	}
	return fmt.Sprintf("%s (%s%s)", human.Count(e.Prefixes, "prefix"), join(shown), more)
}

func join[T fmt.Stringer](items []T) string {
	names := make([]string, len(items))
	for i, item := range items {
		names[i] = item.String()
	}
	return strings.Join(names, ", ")
}

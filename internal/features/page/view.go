package page

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/human"
)

// view is what the template shows.
type view struct {
	at time.Time

	Name, About, Time string
	Verdict           component.Cell
	Warnings          []string
	Families          []family
	Neighbors         component.Section
	Exits             []exitCard
	OtherExits        component.Section
	Sections          []component.Section

	Query  string
	Lookup *answer
}

type answer struct {
	Facts [][2]string
	Paths component.Section
	Error string
}

// family has the headline figures of IPv4 or IPv6.
type family struct {
	Name    string
	Figures []figure
}

type figure struct{ Value, Label string }

func newView(name string, s control.Status, now time.Time) *view {
	about := strings.ReplaceAll(strings.Join(s.Roles, " and "), "_", " ")
	if s.Forwards() {
		about += " on " + s.Datapath
	}
	return &view{
		at: now, Name: name, Time: human.Clock(now), Warnings: slices.Clone(s.Warnings),
		About:     fmt.Sprintf("%s · up %s · version %s", about, human.Age(s.UptimeSeconds), s.Version),
		Families:  families(s),
		Neighbors: neighborSection(s.BothFamilies()),
	}
}

// summarize sums up the page in a few words.
func (v *view) summarize(s control.Status) {
	switch {
	case !s.Ready:
		v.Verdict = component.Cell{Text: strings.TrimSuffix("Not ready: "+s.Waiting, ": "), Tone: component.Bad}
	case len(v.Warnings) > 0:
		v.Verdict = component.Cell{Text: human.Count(len(v.Warnings), "warning"), Tone: component.Warn}
	default:
		v.Verdict = component.Cell{Text: "All is well", Tone: component.Good}
	}
}

func families(s control.Status) []family {
	if s.IPv6 == nil {
		return []family{{Figures: figures(s.IPv4(), s.NoLocators)}}
	}
	return []family{{"IPv4", figures(s.IPv4(), s.NoLocators)}, {"IPv6", figures(*s.IPv6, s.NoLocators)}}
}

func figures(f control.Family, noLocators bool) []figure {
	table := []figure{
		{human.Number(f.Prefixes), "prefixes, from " + human.Count(f.Origins, "origin")},
		{human.Number(f.Exits), "exits in use"},
	}
	if noLocators {
		return table
	}
	saving := figure{control.Saving(f.Prefixes, f.CoreRoutes), "fewer routes in the core"}
	if saving.Value == "" {
		saving = figure{"none", "saved so far"}
	}
	return append([]figure{saving, {human.Number(f.CoreRoutes), "core routes, in " + f.LocatorPrefix}}, table...)
}

func pathSection(paths []control.Path) component.Section {
	s := component.Section{ID: "paths", Title: "Paths", Columns: control.PathColumns}
	for _, p := range paths {
		row := component.Cells(p.Cells()...)
		if p.Best {
			row[0].Tone = component.Good
		}
		s.Rows = append(s.Rows, row)
	}
	return limit(s, "lookup --paths")
}

func neighborSection(neighbors []control.Neighbor) component.Section {
	s := component.Section{ID: "neighbors", Title: "Neighbors", Columns: []string{"Neighbor", "AS", "Role", "State", "Up", "Received", "Sent", "Notes"}}
	for _, n := range neighbors {
		row := component.Cells(n.Address.String(), fmt.Sprint(n.ASN), strings.Join(n.Roles, ", "), n.State, "",
			human.Number(n.Received), human.Number(n.Sent), n.Notes())
		row[3].Tone = component.Bad
		if n.State == "established" {
			row[3].Tone, row[4].Text = component.Good, human.Age(n.UptimeSeconds)
		}
		s.Rows = append(s.Rows, row)
	}
	if len(neighbors) == 0 {
		s.Note = "None is configured."
	}
	return s
}

func originSection(top control.Top) component.Section {
	s := component.Section{ID: "origins", Title: "Busiest origins", Note: "No traffic yet.", Columns: []string{"Origin", "Locator", "Rate", "Packet rate", "Volume"}}
	for _, o := range top.Origins {
		origin := "none"
		if o.Origin != 0 {
			origin = fmt.Sprint("AS", o.Origin)
		}
		s.Note = "Volumes are since " + human.Clock(top.Since) + "."
		s.Rows = append(s.Rows, component.Cells(origin, human.OrDash(o.Locator),
			human.Scaled(o.BitsPerSecond, "bit/s"), human.Scaled(o.PacketsPerSecond, "pps"), human.Scaled(float64(o.Bytes), "B")))
	}
	return s
}

// maxRows keeps the page small where there are thousands of exits or pins.
const maxRows = 100

// limit cuts a long table, and names the command that prints it all.
func limit(s component.Section, command string) component.Section {
	if len(s.Rows) > maxRows {
		s.Note = fmt.Sprintf("The first %d of %s; \"asnfwd %s\" lists them all.", maxRows, human.Number(len(s.Rows)), command)
		s.Rows = s.Rows[:maxRows]
	}
	return s
}

func steeringSection(rules []control.Rule) component.Section {
	s := component.Section{ID: "steering", Title: "Drains and pins", Columns: []string{"Rule", "State"}}
	for _, r := range rules {
		s.Rows = append(s.Rows, []component.Cell{{Text: r.Describe()}, {Text: r.State, Tone: map[string]component.Tone{"active": component.Good, "suspended": component.Warn}[r.State]}})
	}
	if len(rules) == 0 {
		s.Note = "None: BGP chooses every exit."
	}
	return limit(s, "status")
}

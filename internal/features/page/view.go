package page

import (
	"fmt"
	"html/template"
	"slices"
	"strings"
	"time"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/human"
)

// Section is a titled table. All its strings are shown as text.
type Section struct {
	// ID is unique on the page, and is the section's anchor.
	ID, Title string
	// Note stands under the title, and says so when there are no rows.
	Note    string
	Columns []string
	Rows    [][]Cell
	// Figure is shown as it is, so its maker must have escaped what it quotes.
	Figure template.HTML
}

// Cell is one value of a table.
type Cell struct {
	Text string
	Tone Tone
}

// Tone colors a state. The text must say the same.
type Tone string

// The tones, which are also classes of the style sheet.
const (
	Good Tone = "good"
	Warn Tone = "warn"
	Bad  Tone = "bad"
)

func cells(texts ...string) []Cell {
	row := make([]Cell, len(texts))
	for i, text := range texts {
		row[i].Text = text
	}
	return row
}

// view is what the template shows.
type view struct {
	at time.Time

	Name, About, Time string
	Verdict           Cell
	Warnings          []string
	Families          []family
	Neighbors         Section
	Exits             []exitCard
	OtherExits        Section
	Sections          []Section

	Query  string
	Lookup *answer
}

type answer struct {
	Facts [][2]string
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
	if slices.Contains(s.Roles, "box") || slices.Contains(s.Roles, "relay") {
		about += " on " + s.Datapath
	}
	return &view{
		at: now, Name: name, Time: human.Clock(now), Warnings: slices.Clone(s.Warnings),
		About:     fmt.Sprintf("%s · up %s · version %s", about, human.Age(s.UptimeSeconds), s.Version),
		Families:  families(s),
		Neighbors: neighborSection(s.BothFamilies()),
	}
}

// judge sums up the page in a few words.
func (v *view) judge(s control.Status) {
	switch {
	case !s.Ready:
		v.Verdict = Cell{strings.TrimSuffix("Not ready: "+s.Waiting, ": "), Bad}
	case len(v.Warnings) > 0:
		v.Verdict = Cell{human.Count(len(v.Warnings), "warning"), Warn}
	default:
		v.Verdict = Cell{"All is well", Good}
	}
}

func families(s control.Status) []family {
	if s.IPv6 == nil {
		return []family{{Figures: figures(s.IPv4())}}
	}
	return []family{{"IPv4", figures(s.IPv4())}, {"IPv6", figures(*s.IPv6)}}
}

func figures(f control.Family) []figure {
	saving := figure{control.Saving(f.Prefixes, f.CoreRoutes), "fewer routes in the core"}
	if saving.Value == "" {
		saving = figure{"none", "saved so far"}
	}
	return []figure{
		saving,
		{human.Number(f.CoreRoutes), "core routes, in " + f.LocatorPrefix},
		{human.Number(f.Prefixes), "prefixes, from " + human.Count(f.Origins, "origin")},
		{human.Number(f.Exits), "exits in use"},
	}
}

func neighborSection(neighbors []control.Neighbor) Section {
	s := Section{ID: "neighbors", Title: "Neighbors", Columns: []string{"Neighbor", "AS", "Role", "State", "Up", "Received", "Sent", "Notes"}}
	for _, n := range neighbors {
		row := cells(n.Address.String(), fmt.Sprint(n.ASN), strings.Join(n.Roles, ", "), n.State, "",
			human.Number(n.Received), human.Number(n.Sent), n.Notes())
		if row[3].Tone = Bad; n.State == "established" {
			row[3].Tone, row[4].Text = Good, human.Age(n.UptimeSeconds)
		}
		s.Rows = append(s.Rows, row)
	}
	if len(neighbors) == 0 {
		s.Note = "None is configured."
	}
	return s
}

func originSection(top control.Top) Section {
	s := Section{ID: "origins", Title: "Busiest origins", Note: "No traffic yet.", Columns: []string{"Origin", "Locator", "Rate", "Packet rate", "Volume"}}
	for _, o := range top.Origins {
		origin := "none"
		if o.Origin != 0 {
			origin = fmt.Sprint("AS", o.Origin)
		}
		s.Note = "Volumes are since " + human.Clock(top.Since) + "."
		s.Rows = append(s.Rows, cells(origin, human.OrDash(o.Locator),
			human.Scaled(o.BitsPerSecond, "bit/s"), human.Scaled(o.PacketsPerSecond, "pps"), human.Scaled(float64(o.Bytes), "B")))
	}
	return s
}

// maxRows keeps the page small where there are thousands of exits or pins.
const maxRows = 100

// limit cuts a long table, and names the command that prints it all.
func (s Section) limit(command string) Section {
	if len(s.Rows) > maxRows {
		s.Note = fmt.Sprintf("The first %d of %s; \"asnfwd %s\" lists them all.", maxRows, human.Number(len(s.Rows)), command)
		s.Rows = s.Rows[:maxRows]
	}
	return s
}

func steeringSection(rules []control.Rule) Section {
	s := Section{ID: "steering", Title: "Drains and pins", Columns: []string{"Rule", "State"}}
	for _, r := range rules {
		s.Rows = append(s.Rows, []Cell{{Text: r.Describe()}, {r.State, map[string]Tone{"active": Good, "suspended": Warn}[r.State]}})
	}
	if len(rules) == 0 {
		s.Note = "None: BGP chooses every exit."
	}
	return s.limit("status")
}

func rpkiSection(r *control.RPKI) Section {
	s := Section{ID: "rpki", Title: "Origin validation", Note: r.Summary() + ".", Columns: []string{"Cache", "State", "ROAs", "Last error"}}
	for _, c := range r.Caches {
		row := cells(c.Address, "down", human.Number(c.ROAs), c.LastError)
		if row[1].Tone = Bad; c.Up {
			row[1] = Cell{"up", Good}
		}
		s.Rows = append(s.Rows, row)
	}
	return s
}

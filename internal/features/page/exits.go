package page

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/human"
)

const (
	maxCharts = 12
	chartSpan = 5 * time.Minute
	// A young chart spreads what it has over leastSpan or more.
	leastSpan = 20 * time.Second
	// maxGap is the longest time without a look that a line is drawn across.
	maxGap = 15 * time.Second

	// The size of a chart's view box in page.html.
	chartWidth, chartHeight = 300, 60
)

var exitTones = map[string]component.Tone{"up": component.Good, "drained": component.Warn, "down": component.Bad}

type exitCard struct {
	Exit, Rate, Detail string
	State              component.Cell
	Chart              chart
}

// chart has the SVG paths of an exit's rate, and the words for its axes.
type chart struct{ Line, Area, Top, Span string }

type sample struct {
	at   time.Time
	rate float64
}

// history has the rates that were seen while somebody looked.
type history map[netip.Addr][]sample

// showExits charts the exits with the most prefixes, which unlike the busiest
// rarely change places, and lists the rest.
func (v *view) showExits(exits []control.Exit, past *history) {
	exits = slices.SortedFunc(slices.Values(exits), func(a, b control.Exit) int {
		return cmp.Or(cmp.Compare(b.Prefixes, a.Prefixes), a.Exit.Compare(b.Exit))
	})
	v.OtherExits = component.Section{ID: "other-exits", Title: "Other exits", Columns: []string{"Exit", "State", "Prefixes", "Rate"}}
	kept := history{}
	for i, e := range exits {
		state, rate := component.Cell{Text: e.State, Tone: exitTones[e.State]}, human.Scaled(e.BitsPerSecond, "bit/s")
		if e.State == "down" {
			v.Warnings = append(v.Warnings, fmt.Sprintf("exit %s is down", e.Exit))
		}
		if i >= maxCharts {
			v.OtherExits.Rows = append(v.OtherExits.Rows, []component.Cell{{Text: e.Exit.String()}, state, {Text: human.Number(e.Prefixes)}, {Text: rate}})
			continue
		}
		recent := slices.DeleteFunc((*past)[e.Exit], func(s sample) bool { return v.at.Sub(s.at) > chartSpan })
		kept[e.Exit] = append(recent, sample{v.at, e.BitsPerSecond})
		detail := human.Count(e.Prefixes, "prefix") + " · " + human.Scaled(e.PacketsPerSecond, "pps")
		if e.Capacity > 0 {
			detail += fmt.Sprintf(" · %.0f%% of %s", 100*e.BitsPerSecond/e.Capacity, human.Scaled(e.Capacity, "bit/s"))
		}
		v.Exits = append(v.Exits, exitCard{e.Exit.String(), rate, detail, state, draw(kept[e.Exit])})
	}
	*past, v.OtherExits = kept, limit(v.OtherExits, "exits")
}

// draw puts the newest sample at the right edge, and the highest near the top.
func draw(samples []sample) chart {
	now := samples[len(samples)-1].at
	span := max(now.Sub(samples[0].at), leastSpan)
	peak := slices.MaxFunc(samples, func(a, b sample) int { return cmp.Compare(a.rate, b.rate) }).rate
	var line, area strings.Builder
	for i, s := range samples {
		x := chartWidth * (1 - float64(now.Sub(s.at))/float64(span))
		point := fmt.Sprintf("%.1f %.1f", x, chartHeight*(1-0.9*s.rate/max(peak, 1)))
		if i == 0 || s.at.Sub(samples[i-1].at) > maxGap {
			fmt.Fprintf(&line, "M%s", point)
			fmt.Fprintf(&area, "M%.1f %d", x, chartHeight)
		}
		fmt.Fprintf(&line, "L%s", point)
		fmt.Fprintf(&area, "L%s", point)
		if i == len(samples)-1 || samples[i+1].at.Sub(s.at) > maxGap {
			fmt.Fprintf(&area, "V%dZ", chartHeight)
		}
	}
	return chart{line.String(), area.String(), human.Scaled(peak, "bit/s"), human.Age(int64(span.Seconds()))}
}

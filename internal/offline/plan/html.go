package plan

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"math"
	"strings"

	"github.com/asnfwd/asnfwd/internal/human"
)

//go:embed page.html
var pageSource string

// WriteHTML writes the report as one page that needs no script and no network.
func (r *Report) WriteHTML(w io.Writer) error {
	page, err := template.New("page").Funcs(template.FuncMap{
		"thousands": human.Number[int],
		"count":     human.Count,
		"percent":   func(part, whole int) string { return fmt.Sprintf("%.2f", percent(part, whole)) },
		"families":  r.families,
		"saving":    (*Report).saving,
		"sizes":     (*Report).sizes,
		"summary":   (*Report).tableSummary,
		"standby":   (*Report).standbyNote,
		"ties":      (*Report).tieNotes,
		"curve":     (*Report).curve,
		"rangeNote": (*Report).rangeNote,
		"largest":   func(r *Report) int { return max(r.Prefixes, r.RoutesWithOrigins) },
		"topPeers":  func(r *Report) []Peer { return r.Peers[:min(listed, len(r.Peers))] },
	}).Parse(pageSource)
	if err != nil {
		return err
	}
	return page.Execute(w, r)
}

func percent(part, whole int) float64 { return 100 * float64(part) / float64(max(whole, 1)) }

// curve charts the share of prefixes that use an origin locator against the
// number of origin locators, in the coordinates of the page's drawing.
type curve struct {
	Points string
	Ticks  []point
	Plan   point
}

type point struct {
	X, Y  float64
	Label string
}

// curve returns nil for a table too small to chart.
func (r *Report) curve() *curve {
	const left, width, bottom, height, steps = 50, 700, 210, 200, 140
	origins := len(r.reach) - 1
	if origins < 10 {
		return nil
	}
	// The scale is logarithmic because a few origins hold most prefixes.
	at := func(n int) point {
		x := left + width*math.Log(float64(max(n, 1)))/math.Log(float64(origins))
		y := bottom - height*percent(r.reach[n], r.Prefixes)/100
		return point{math.Round(x), math.Round(y), human.Number(n)}
	}
	c := &curve{Plan: at(min(r.OriginLocators, origins))}
	var points strings.Builder
	for i := range steps + 1 {
		p := at(int(math.Round(math.Pow(float64(origins), float64(i)/steps))))
		fmt.Fprintf(&points, "%g,%g ", p.X, p.Y)
	}
	c.Points = points.String()
	for n := 1; n <= origins; n *= 10 {
		c.Ticks = append(c.Ticks, at(n))
	}
	return c
}

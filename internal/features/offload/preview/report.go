package preview

import (
	"cmp"
	_ "embed"
	"fmt"
	"html/template"
	"math"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
	"github.com/asnfwd/asnfwd/internal/human"
)

// percent rounds down, so that a share that leaves anything to the box is never 100%.
func percent(share float64) string { return fmt.Sprintf("%.1f%%", math.Floor(1000*share+1e-6)/10) }

func (r Result) source() string {
	switch {
	case r.Traffic == assumed:
		return "No traffic was given, so Zipf's law is assumed: the nth busiest prefix gets 1/n of the first one's bytes. Use --traffic for your own."
	case r.Bytes == 0:
		return fmt.Sprintf("%s has no traffic of this family to other networks.", r.Traffic)
	}
	return fmt.Sprintf("The traffic is the %s in %s that go to other networks.", human.Scaled(r.Bytes, "B"), r.Traffic)
}

func (r Result) text() string {
	return fmt.Sprintf("Offload with room for %s\troutes\tbytes forwarded\tto a wrong exit\n", human.Count(r.Budget, "route")) +
		fmt.Sprintf("  chosen routes, %s of them back to the box\t%s\t%s\tnone\n", human.Number(r.Holes), human.Number(r.Routes), percent(r.Share)) +
		fmt.Sprintf("  the busiest prefixes, for comparison\t\t%s\t%.2f%%\n", percent(r.ShareBusiest), 100*r.WrongBusiest) +
		"The box forwards the rest. Every address was checked.\n" + r.source()
}

//go:embed section.html
var sectionSource string

type tick struct {
	X     float64
	Label string
}

// html draws share against budget, on a logarithmic scale of routes.
func (r Result) html(curve []optimizer.Point, busy ranking) (template.HTML, error) {
	const left, width, bottom, height = 50, 700, 210, 200
	data := struct {
		Result
		Source, Chosen, Busiest string
		Ticks                   []tick
		X, Y                    float64
	}{Result: r, Source: r.source()}
	if r.Routes > 0 {
		curve = append(curve, optimizer.Point{Routes: r.Routes, Bytes: r.Share * r.Bytes})
		slices.SortFunc(curve, func(a, b optimizer.Point) int { return cmp.Compare(a.Routes, b.Routes) })
		most := max(curve[len(curve)-1].Routes, 10)
		x := func(routes int) float64 {
			return math.Round(left + width*math.Log(float64(routes))/math.Log(float64(most)))
		}
		y := func(bytes float64) float64 { return math.Round(bottom - height*bytes/r.Bytes) }
		for _, p := range curve {
			right, _ := busy.take(p.Routes)
			data.Chosen += fmt.Sprintf("%g,%g ", x(p.Routes), y(p.Bytes))
			data.Busiest += fmt.Sprintf("%g,%g ", x(p.Routes), y(right))
		}
		for n := 1; n <= most; n *= 10 {
			data.Ticks = append(data.Ticks, tick{x(n), human.Number(n)})
		}
		data.X, data.Y = x(r.Routes), y(r.Share*r.Bytes)
	}
	page, err := template.New("section").Funcs(template.FuncMap{"percent": percent, "count": human.Count}).Parse(sectionSource)
	if err != nil {
		return "", err
	}
	var out strings.Builder
	err = page.Execute(&out, data)
	return template.HTML(out.String()), err
}

package display

import (
	"fmt"
	"html"
	"html/template"
	"math"
	"math/cmplx"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/features/fabric/api"
	"github.com/asnfwd/asnfwd/internal/features/fabric/graph"
)

const (
	// mostDrawn is as many nodes as a drawing can show legibly.
	mostDrawn = 80
	// In pixels.
	linkLength, margin, nodeHeight, letterWidth = 110, 50, 24, 8
)

// drawing returns an SVG of the fabric. It depends on the cabling alone, so it
// stands still while states and loads change.
func drawing(s api.Show) template.HTML {
	if len(s.Nodes) < 2 || len(s.Nodes) > mostDrawn {
		return ""
	}
	var links []api.Link
	var edges []graph.Edge
	for _, l := range s.Links {
		at := func(name string) int {
			return slices.IndexFunc(s.Nodes, func(n api.Node) bool { return n.Name == name })
		}
		a, b := at(l.A), at(l.B)
		if a >= 0 && b >= 0 {
			links, edges = append(links, l), append(edges, graph.Edge{A: a, B: b, Cost: 1})
		}
	}
	places, size := fit(layout(len(s.Nodes), edges))
	var svg, captions strings.Builder
	fmt.Fprintf(&svg, `<svg viewBox="0 0 %.0f %.0f" width="%.0[1]f" role="img" aria-label="The fabric; the tables below say the same" font-size="13" text-anchor="middle">`, real(size), imag(size))
	for i, l := range links {
		// A link ends short of a node's name.
		a, b := places[edges[i].A], places[edges[i].B]
		gap := cmplx.Rect(nodeHeight*0.8, cmplx.Phase(b-a))
		a, b = a+gap, b-gap
		class, dashes, width := tone(l.State), "none", 1.0
		switch {
		case l.State != "up" && l.State != "congested":
			dashes = "5 4"
		case l.AToB+l.BToA > 0:
			width = 2.5 + 4*min(l.Load, 1)
		default:
			class = "note"
		}
		fmt.Fprintf(&svg, `<path class="%s" d="M%.0f %.0fL%.0f %.0f" stroke="currentColor" stroke-width="%.1f" stroke-dasharray="%s"/>`,
			class, real(a), imag(a), real(b), imag(b), width, dashes)
		fmt.Fprintf(&captions, `<text x="%.0f" y="%.0f" font-size="11" fill="currentColor">%s</text>`, real(a+b)/2, imag(a+b)/2-6, html.EscapeString(caption(l)))
	}
	for i, n := range s.Nodes {
		var class component.Tone
		if n.State != "up" {
			class = tone(n.State)
		}
		width, corner, fill := float64(max(len([]rune(n.Name)), 2)*letterWidth+14), nodeHeight/2, 0.05
		if n.Role == "box" {
			corner, fill = 2, 0.2
		}
		x, y := real(places[i]), imag(places[i])
		fmt.Fprintf(&svg, `<g class="%s" fill="currentColor"><rect x="%.0f" y="%.0f" width="%.0f" height="%d" rx="%d" fill-opacity="%.2f" stroke="currentColor"/><text x="%.0f" y="%.0f">%s</text></g>`,
			class, x-width/2, y-nodeHeight/2, width, nodeHeight, corner, fill, x, y+4, html.EscapeString(n.Name))
	}
	return template.HTML(svg.String() + captions.String() + "</svg>")
}

// layout places the nodes so that their distances follow the hops between them,
// by stress majorization.
func layout(nodes int, edges []graph.Edge) []complex128 {
	g, hops := graph.New(make([]bool, nodes), edges), make([][]float64, nodes)
	for i := range hops {
		// Parts that no link joins keep a little apart.
		hops[i] = slices.Repeat([]float64{1 + math.Sqrt(float64(nodes))}, nodes)
		for _, step := range g.Tree(i, "").Steps {
			hops[i][step.To] = float64(step.Cost)
		}
	}
	// The first guess has each node by its distances from four far corners.
	farthest := func(from ...int) int {
		best, most := 0, -1.0
		for i := range nodes {
			nearest := math.Inf(1)
			for _, f := range from {
				nearest = min(nearest, hops[f][i])
				if f == i {
					nearest = 0
				}
			}
			if nearest > most {
				best, most = i, nearest
			}
		}
		return best
	}
	west := farthest(0)
	east := farthest(west)
	north := farthest(west, east)
	south := farthest(west, east, north)
	places := make([]complex128, nodes)
	for i := range places {
		hops[i][i] = 0
	}
	for i := range places {
		places[i] = complex(hops[west][i]-hops[east][i], hops[north][i]-hops[south][i])/2 + cmplx.Rect(0.1, float64(i))
	}
	for range 100 {
		for i := range places {
			var sum, weights complex128
			for j, hops := range hops[i] {
				apart := places[i] - places[j]
				if apart != 0 {
					weight := complex(1/(hops*hops), 0)
					sum, weights = sum+weight*(places[j]+apart*complex(hops/cmplx.Abs(apart), 0)), weights+weight
				}
			}
			places[i] = sum / weights
		}
	}
	separate(places)
	return places
}

// separate pushes apart the nodes that have much the same neighbors, and so
// would cover each other.
func separate(places []complex128) {
	const closest = 0.6
	for range 20 {
		for i := range places {
			for j := range i {
				apart := places[i] - places[j]
				if cmplx.Abs(apart) < closest {
					push := cmplx.Rect((closest-cmplx.Abs(apart))/2, cmplx.Phase(apart))
					places[i], places[j] = places[i]+push, places[j]-push
				}
			}
		}
	}
}

// fit scales places to pixels, and returns the size that holds them.
func fit(places []complex128) (_ []complex128, size complex128) {
	low := places[0]
	for _, p := range places {
		low = complex(min(real(low), real(p)), min(imag(low), imag(p)))
	}
	for i, p := range places {
		places[i] = (p-low)*linkLength + complex(margin, margin/2)
		size = complex(max(real(size), real(places[i])+margin), max(imag(size), imag(places[i])+margin/2))
	}
	return places, size
}

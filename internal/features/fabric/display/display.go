// Package display shows a fabric to people: as tables, as a drawing for the
// status page, and for Graphviz.
package display

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/features/fabric/api"
	"github.com/asnfwd/asnfwd/internal/human"
)

func tone(state string) component.Tone {
	switch state {
	case "up", "active":
		return component.Good
	case "drained", "congested", "silent", "scheduled", "suspended":
		return component.Warn
	}
	return component.Bad
}

func row(state string, at int, texts ...string) []component.Cell {
	cells := make([]component.Cell, len(texts))
	for i, text := range texts {
		cells[i].Text = cmp.Or(text, "-")
	}
	cells[at].Tone = tone(state)
	return cells
}

// Tables returns the nodes, the links and, if there are any, the rules.
func Tables(s api.Show) []component.Section {
	nodes := component.Section{ID: "fabric", Title: "Fabric", Columns: []string{"Node", "Role", "State", "Key", "Datapath", "Slices", "Behind it"}}
	for _, n := range s.Nodes {
		var key, behind string
		if n.Key != 0 {
			key = fmt.Sprint(n.Key)
		}
		if n.Role == "box" {
			behind = human.Count(len(n.Prefixes), "prefix") + ", " + human.Count(len(n.Exits), "exit")
		}
		nodes.Rows = append(nodes.Rows, row(n.State, 2, n.Name, n.Role, n.State, key, n.Datapath, strings.Join(n.Slices, ","), behind))
	}
	if len(s.Nodes) == 0 {
		nodes.Note = "No node has reported."
	}
	links := component.Section{ID: "fabric-links", Title: "Links of the fabric", Columns: []string{"A", "B", "State", "Cost", "A to B", "B to A", "Load", "Why"}}
	for _, l := range s.Links {
		links.Rows = append(links.Rows, row(l.State, 2,
			l.A+" "+l.APort, strings.TrimSpace(l.B+" "+l.BPort), l.State, fmt.Sprint(l.Cost), rate(l.AToB), rate(l.BToA), load(l), l.Reason))
	}
	rules := component.Section{ID: "fabric-rules", Title: "Drains, pins and moves in the fabric", Columns: []string{"Rule", "State", "Why"}}
	for _, r := range s.Rules {
		rules.Rows = append(rules.Rows, row(r.State, 1, Rule(r), r.State, r.Reason))
	}
	if rules.Rows == nil {
		return []component.Section{nodes, links}
	}
	return []component.Section{nodes, links, rules}
}

// Sections is Tables with a drawing, for the status page.
func Sections(s api.Show) []component.Section {
	sections := Tables(s)
	sections[0].Figure = drawing(s)
	return sections
}

// Rule says what a rule does, and when.
func Rule(r api.Rule) string {
	text := r.Text
	if r.State == "scheduled" {
		text += " from " + human.Clock(r.From)
	}
	if !r.Until.IsZero() {
		text += " until " + human.Clock(r.Until)
	}
	return text
}

func rate(bitsPerSecond float64) string { return human.Scaled(bitsPerSecond, "bit/s") }

func load(l api.Link) string {
	if l.Capacity == 0 {
		return ""
	}
	return fmt.Sprintf("%.0f%% of %s", 100*l.Load, rate(l.Capacity))
}

// caption is what a drawing says of a link that is not just up and idle.
func caption(l api.Link) string {
	var words []string
	if l.State != "up" {
		words = append(words, l.State)
	}
	busiest := max(l.AToB, l.BToA)
	if l.Load >= 0.005 {
		words = append(words, fmt.Sprintf("%.0f%%", 100*l.Load))
	} else if busiest > 0 {
		words = append(words, rate(busiest))
	}
	return strings.Join(words, " ")
}

// Dot writes the fabric in Graphviz's language.
func Dot(w io.Writer, s api.Show) {
	quote := func(lines ...string) string {
		escape := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "&", "&amp;", "\n", `\n`)
		return `"` + escape.Replace(strings.TrimSpace(strings.Join(lines, "\n"))) + `"`
	}
	colors := map[component.Tone]string{component.Good: "black", component.Warn: "orange", component.Bad: "red"}
	fmt.Fprintln(w, "graph fabric {")
	for _, n := range s.Nodes {
		shape, key := "box", ""
		if n.Role == "relay" {
			shape, key = "ellipse", fmt.Sprint("key ", n.Key)
		}
		fmt.Fprintf(w, "\t%s [shape=%s, color=%s, label=%s];\n", quote(n.Name), shape, colors[tone(n.State)], quote(n.Name, key))
	}
	for _, l := range s.Links {
		if l.B != "" {
			fmt.Fprintf(w, "\t%s -- %s [color=%s, label=%s];\n", quote(l.A), quote(l.B), colors[tone(l.State)], quote(fmt.Sprint(l.Cost), caption(l)))
		}
	}
	fmt.Fprintln(w, "}")
}

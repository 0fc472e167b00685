package listing

import (
	"errors"
	"slices"
	"strings"
)

// layout says how to tell the numbers of a `show ip bgp` route apart.
type layout struct {
	// metric and localPref are the distances from the ends of those columns to the
	// end of the weight column. metricEnd is the distance from the start of the
	// next hop to the end of the metric column.
	metric, localPref, metricEnd int
	// order names the columns of a router that fills in every one.
	order []string
	// pathTypes is set for NX-OS, which prints a letter for the path's type
	// directly before the prefix. upperInternal is set for OpenBGPD, where "I"
	// means iBGP and not RPKI-invalid.
	pathTypes, upperInternal bool
}

var usualLayout = &layout{metric: 14, localPref: 7, metricEnd: 26}

func layoutOf(heading string) *layout {
	words := strings.Fields(heading)
	end := func(word string) int { return strings.Index(heading, word) + len(word) }
	switch {
	case slices.Contains(words, "gateway") && slices.Contains(words, "lpref"): // OpenBGPD
		return &layout{order: []string{"LocPrf", "Metric"}, upperInternal: true}
	// Arista's heading is so long that a terminal may wrap it before the weight.
	case slices.Contains(words, "Network") && slices.Contains(words, "AIGP"):
		return &layout{order: []string{"Metric", "AIGP", "LocPrf", "Weight"}}
	case !slices.Contains(words, "Network") || !slices.Contains(words, "Metric") || !slices.Contains(words, "Weight"):
		return nil
	case slices.Contains(words, "LocPref"):
		return &layout{order: []string{"Metric", "LocPrf", "Weight"}}
	}
	l := &layout{metric: end("Weight") - end("Metric"), localPref: end("Weight") - end("LocPrf"), metricEnd: end("Metric") - strings.Index(heading, "Next")}
	l.pathTypes = l.localPref > usualLayout.localPref // Only NX-OS has such wide columns.
	return l
}

// word is a word of a route, with where it ends and how many blanks lead it.
type word struct {
	text     string
	end, gap int
}

func splitWords(words []word, s string) []word {
	for at, gap := 0, 0; at < len(s); {
		if s[at] == ' ' {
			at, gap = at+1, gap+1
			continue
		}
		text, _, _ := strings.Cut(s[at:], " ")
		at += len(text)
		words, gap = append(words, word{text, at, gap}), 0
	}
	return words
}

func isNumber(s string) bool { return strings.Trim(s, "0123456789") == "" }

var errColumns = errors.New("the columns of a route cannot be told apart; save the output with its spacing, or as JSON")

func expandTabs(line string) string {
	if !strings.Contains(line, "\t") {
		return line
	}
	var b strings.Builder
	for part := range strings.SplitSeq(line, "\t") {
		b.WriteString(part)
		b.WriteString("        "[b.Len()%8:])
	}
	return b.String()
}

type numberColumns struct{ metric, localPref, weight string }

// split finds the columns among the words after the next hop. Every column but
// the weight may be blank, so a number is identified by its distance from the
// weight. Unlike its position in the line, that distance survives wrapping,
// indenting and a pager's marks.
func (l *layout) split(hop word, words []word) (c numberColumns, path []word, err error) {
	if l.order != nil {
		if len(words) < len(l.order) {
			return c, nil, errColumns
		}
		filled := func(name string) string {
			i := slices.Index(l.order, name)
			if i >= 0 {
				return strings.Trim(words[i].text, "-")
			}
			return ""
		}
		return numberColumns{filled("Metric"), filled("LocPrf"), filled("Weight")}, words[len(l.order):], nil
	}
	// A weight has at most 5 digits in a column of 7, and a path's words have
	// one blank between them, unless a wrap puts a much wider gap there.
	weight := -1
	for i, w := range words[:min(3, len(words))] {
		if !isNumber(w.text) || weight >= 0 && w.gap > l.metric {
			break
		}
		if w.gap >= 2 {
			weight = i
		}
	}
	if weight < 0 {
		return c, nil, errColumns
	}
	c.weight = words[weight].text
	for _, w := range words[:weight] {
		switch distance := words[weight].end - w.end; {
		case distance == l.localPref && weight == 1 && len(w.text) > l.metric-l.localPref:
			// A LOCAL_PREF that fills its column touches the metric, if there is one.
			cut := hop.end - len(hop.text) + l.metricEnd - (w.end - len(w.text))
			if cut < 0 || cut >= len(w.text) {
				return c, nil, errColumns
			}
			c.metric, c.localPref = w.text[:cut], w.text[cut:]
		case distance == l.localPref:
			c.localPref = w.text
		case distance >= l.metric && c.metric == "":
			c.metric = w.text
		default:
			return c, nil, errColumns
		}
	}
	return c, words[weight+1:], nil
}

package component

import "html/template"

// Section is a titled table on the status page. All its strings are shown as text.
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

// Cells returns a row without colors.
func Cells(texts ...string) []Cell {
	row := make([]Cell, len(texts))
	for i, text := range texts {
		row[i].Text = text
	}
	return row
}

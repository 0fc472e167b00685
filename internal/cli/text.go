package cli

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"unicode"
)

// Columns prints rows aligned. Control characters are blanked, because some
// cells quote a neighbor, which must not be able to drive the terminal.
func Columns(w io.Writer, rows [][]any) {
	var b strings.Builder
	tw := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = strings.Map(blankControl, fmt.Sprint(cell))
		}
		fmt.Fprintln(tw, strings.Join(cells, "\t"))
	}
	tw.Flush()
	for line := range strings.Lines(b.String()) {
		fmt.Fprintln(w, strings.TrimRight(line, " \n"))
	}
}

func blankControl(r rune) rune {
	if unicode.IsControl(r) {
		return ' '
	}
	return r
}

// OrEmpty makes JSON show no items as [], not null.
func OrEmpty[T any](items []T) []T { return append([]T{}, items...) }

// CommaList splits at commas, and at the blanks that people put after them.
func CommaList(text string) []string { return strings.Fields(strings.ReplaceAll(text, ",", " ")) }

package main

import (
	"fmt"
	"io"
	"net/netip"
	"strings"
	"text/tabwriter"
	"unicode"
)

// columns prints rows aligned. Control characters are blanked, because some
// cells quote a neighbor, which must not be able to drive the terminal.
func columns(w io.Writer, rows [][]any) {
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

// orEmpty makes JSON show no items as [], not null.
func orEmpty[T any](items []T) []T { return append([]T{}, items...) }

func examples(prefixes []netip.Prefix, of int) string {
	var words []string
	for _, p := range prefixes {
		words = append(words, p.String())
	}
	if of > len(prefixes) {
		words = append(words, "...")
	}
	return strings.Join(words, ", ")
}

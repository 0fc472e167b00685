package main

import (
	"fmt"
	"io"
	"net/netip"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"golang.org/x/text/language"
	"golang.org/x/text/message"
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

func orDash[T any](p *T) any {
	if p == nil {
		return "-"
	}
	return *p
}

// orEmpty makes JSON show no items as [], not null.
func orEmpty[T any](items []T) []T { return append([]T{}, items...) }

func withCommas[N int | uint64](n N) string { return message.NewPrinter(language.English).Sprint(n) }

func prefixCount(n int) string {
	if n == 1 {
		return "1 prefix"
	}
	return withCommas(n) + " prefixes"
}

// metric scales v by thousands, as in "1.25 Gbit/s".
func metric(v float64, unit string) string {
	scale := []string{"", "k", "M", "G", "T", "P"}
	for v >= 999.5 && len(scale) > 1 {
		v, scale = v/1000, scale[1:]
	}
	return fmt.Sprintf("%.3g %s%s", v, scale[0], unit)
}

func age(seconds int64) string {
	if days := seconds / 86400; days > 0 {
		return fmt.Sprintf("%dd%dh", days, seconds%86400/3600)
	}
	return (time.Duration(seconds) * time.Second).String()
}

func clock(t time.Time) string { return t.Local().Format("2006-01-02 15:04:05 MST") }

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

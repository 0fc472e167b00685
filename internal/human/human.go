// Package human writes numbers and times for people, so that the commands, the
// plan and the status page agree.
package human

import (
	"fmt"
	"strings"
	"time"

	"golang.org/x/text/language"
	"golang.org/x/text/message"
)

var english = message.NewPrinter(language.English)

// Number writes n with commas.
func Number[N int | uint64](n N) string { return english.Sprint(n) }

// Count writes a number of things, as in "1 prefix" and "2,000 prefixes".
func Count(n int, noun string) string {
	switch {
	case n == 1:
	case strings.HasSuffix(noun, "x"):
		noun += "es"
	default:
		noun += "s"
	}
	return Number(n) + " " + noun
}

// Scaled scales v by thousands, as in "1.25 Gbit/s".
func Scaled(v float64, unit string) string {
	scale := []string{"", "k", "M", "G", "T", "P"}
	for v >= 999.5 && len(scale) > 1 {
		v, scale = v/1000, scale[1:]
	}
	return fmt.Sprintf("%.3g %s%s", v, scale[0], unit)
}

// Age writes a number of seconds, as in "3m20s" and "12d4h".
func Age(seconds int64) string {
	days := seconds / 86400
	if days > 0 {
		return fmt.Sprintf("%dd%dh", days, seconds%86400/3600)
	}
	return (time.Duration(seconds) * time.Second).String()
}

// Clock writes a time in the machine's zone.
func Clock(t time.Time) string { return t.Local().Format("2006-01-02 15:04:05 MST") }

// OrDash writes a value that may not exist.
func OrDash[T any](p *T) string {
	if p == nil {
		return "-"
	}
	return fmt.Sprint(*p)
}

//go:build bench

package bench

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"text/tabwriter"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab/tables"
)

// contender is one side of a comparison. Each call of run measures once, and
// returns a figure for each of the comparison's units.
type contender struct {
	name string
	run  func() []float64
}

// compare runs the contenders in turn for a number of rounds, so that a change
// in the machine's load falls on all alike. It prints each one's median, spread
// and ratio to the first, and returns the medians by name. The environment's
// ROUNDS overrides rounds.
func compare(title string, units []string, rounds int, contenders ...contender) map[string][]float64 {
	if n, err := strconv.Atoi(os.Getenv("ROUNDS")); err == nil && n > 0 {
		rounds = n
	}
	samples := make([][][]float64, len(contenders)) // by contender, unit and round
	for i := range samples {
		samples[i] = make([][]float64, len(units))
	}
	for round := range rounds {
		for turn := range contenders {
			i := (round + turn) % len(contenders)
			for unit, figure := range contenders[i].run() {
				samples[i][unit] = append(samples[i][unit], figure)
			}
		}
	}

	fmt.Printf("\n%s (%d rounds; ratios are to %s)\n", title, rounds, contenders[0].name)
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	fmt.Fprintln(w, "  \t\tmedian\tleast\tmost\tratio")
	medians := map[string][]float64{}
	for unit, label := range units {
		for i, c := range contenders {
			s := samples[i][unit]
			middle := quantile(s, 0.5)
			medians[c.name] = append(medians[c.name], middle)
			fmt.Fprintf(w, "  %s\t%s\t%s\t%s\t%s\t%.2fx\n", label, c.name,
				figure(middle), figure(slices.Min(s)), figure(slices.Max(s)), middle/quantile(samples[0][unit], 0.5))
			label = ""
		}
	}
	w.Flush()
	return medians
}

// atLeast and atMost print a ratio beside its target. A miss fails nothing,
// because a busy machine causes one too.
func atLeast(what string, ratio, target float64) {
	verdict(what, ratio, "at least", target, ratio >= target)
}
func atMost(what string, ratio, target float64) {
	verdict(what, ratio, "at most", target, ratio <= target)
}

func verdict(what string, ratio float64, bound string, target float64, met bool) {
	word := "MISSED"
	if met {
		word = "met"
	}
	fmt.Printf("  %s: %.2fx; target %s %gx: %s\n", what, ratio, bound, target, word)
}

// quantile interpolates between the two nearest samples.
func quantile(samples []float64, q float64) float64 {
	sorted := slices.Sorted(slices.Values(samples))
	whole, part := math.Modf(q * float64(len(sorted)-1))
	i := int(whole)
	return sorted[i] + part*(sorted[min(i+1, len(sorted)-1)]-sorted[i])
}

func figure(v float64) string {
	if math.Abs(v) >= 100 {
		return fmt.Sprintf("%.0f", v)
	}
	return fmt.Sprintf("%.3g", v)
}

// fullTable returns the path of an MRT file as large as today's Internet.
func fullTable(t *testing.T) string {
	t.Helper()
	if path, ok := need.FindShared("data/full-size.mrt.gz"); ok {
		return path
	}
	path := filepath.Join(t.TempDir(), "generated.mrt")
	if err := tables.Generate(tables.Options{Seed: 1, Prefixes: 893_045}).WriteMRT(path); err != nil {
		t.Fatal(err)
	}
	return path
}

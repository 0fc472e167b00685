// Package clitest runs command lines in tests.
package clitest

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/cli"
)

// WantOutput runs a command line, and checks its exit status and that the
// stream that goes with that status has each of the phrases, however spaced.
func WantOutput(t *testing.T, root *cobra.Command, line string, status int, phrases ...string) string {
	t.Helper()
	var stdout, stderr strings.Builder
	got := cli.Execute(t.Context(), root, strings.Fields(line), &stdout, &stderr)
	out := stdout.String()
	if got != 0 {
		out = stderr.String()
	}
	if got != status || got != 0 && strings.Count(out, "\n") != 1 {
		t.Errorf("%s: status %d, want %d and at most one line of error:\n%s", line, got, status, out)
	}
	for _, phrase := range phrases {
		if !strings.Contains(strings.Join(strings.Fields(out), " "), phrase) {
			t.Errorf("%s: no %q in:\n%s", line, phrase, out)
		}
	}
	return out
}

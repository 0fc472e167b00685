// Package cli has what the commands of the daemon and of the features share: exit
// statuses, errors for wrong calls, flags, and output as text or JSON.
package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
)

// usageError marks a wrong call, which ends with exit status 2.
type usageError struct{ error }

// WrongCall marks an error as the caller's mistake.
func WrongCall(err error) error { return usageError{err} }

func (e usageError) Unwrap() error { return e.error }

// Usagef returns the error for a wrong call.
func Usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// Execute runs one command line and returns its exit status.
func Execute(ctx context.Context, root *cobra.Command, args []string, stdout, stderr io.Writer) int {
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	ownUsageErrors(root)
	started := false
	noteStart(root, &started)

	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	// Whatever cobra refuses before a command starts is a wrong call too.
	if !started || errors.As(err, new(usageError)) {
		line := strings.Join(strings.Fields(err.Error()), " ")
		fmt.Fprintf(stderr, "asnfwd: %s (see \"%s --help\")\n", line, cmd.CommandPath())
		return 2
	}
	fmt.Fprintf(stderr, "asnfwd: %v\n", err)
	return 1
}

// noteStart makes every command under cmd set *started when it begins to run.
func noteStart(cmd *cobra.Command, started *bool) {
	for _, sub := range cmd.Commands() {
		noteStart(sub, started)
	}
	run := cmd.RunE
	if run != nil {
		cmd.RunE = func(c *cobra.Command, args []string) error {
			*started = true
			return run(c, args)
		}
	}
}

// Operands accepts exactly the arguments that are named.
func Operands(names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names):
			return Usagef("%s needs %s", Called(cmd), strings.Join(names[len(args):], " and "))
		case len(args) > len(names):
			return Usagef("unexpected argument %q", args[len(names)])
		}
		return nil
	}
}

// PrintJSON prints indented JSON.
func PrintJSON(w io.Writer, v any) error {
	enc := json.NewEncoder(w)
	enc.SetIndent("", "  ")
	enc.SetEscapeHTML(false)
	return enc.Encode(v)
}

// Report prints v as JSON or as text, as the command's --json flag says.
func Report(cmd *cobra.Command, v any, text func(io.Writer)) error {
	asJSON, _ := cmd.Flags().GetBool("json")
	if asJSON {
		return PrintJSON(cmd.OutOrStdout(), v)
	}
	var b strings.Builder
	text(&b)
	_, err := io.WriteString(cmd.OutOrStdout(), b.String())
	return err
}

// WithJSON gives cmd the flag that report reads.
func WithJSON(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().Bool("json", false, "print JSON")
	return cmd
}

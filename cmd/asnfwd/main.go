// Command asnfwd runs and operates ASN-FWD boxes and route servers.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/version"
)

var commands []func() *cobra.Command

// register adds a command to the root. Each command's file calls it from init.
func register(newCommand func() *cobra.Command) { commands = append(commands, newCommand) }

// usageError marks a wrong call, which ends with exit status 2.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

func main() {
	os.Exit(execute(context.Background(), os.Args[1:], os.Stdout, os.Stderr))
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "asnfwd",
		Short: "Forward on origin AS, so that core routers need not hold the full table",
		Long: `asnfwd shrinks the forwarding tables of a network's core. A route server gives
the core one route for each origin AS and exit; boxes at the edge translate
packets to those locators and restore them on the way out.`,
		Version:       version.String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate("asnfwd {{.Version}}\n")
	for _, newCommand := range commands {
		root.AddCommand(newCommand())
	}
	return root
}

// execute runs one command line and returns its exit status.
func execute(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	root := newRoot()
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
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(c *cobra.Command, args []string) error {
			*started = true
			return run(c, args)
		}
	}
}

// operands accepts exactly the arguments that are named.
func operands(names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names):
			return usagef("%s needs %s", called(cmd), strings.Join(names[len(args):], " and "))
		case len(args) > len(names):
			return usagef("unexpected argument %q", args[len(names)])
		}
		return nil
	}
}

func printJSON(w io.Writer, v any) error {
	enc := json.NewEncoder(w)
	enc.SetIndent("", "  ")
	enc.SetEscapeHTML(false)
	return enc.Encode(v)
}

// report prints v as JSON or as text, as the command's --json flag says.
func report(cmd *cobra.Command, v any, text func(io.Writer)) error {
	if asJSON, _ := cmd.Flags().GetBool("json"); asJSON {
		return printJSON(cmd.OutOrStdout(), v)
	}
	var b strings.Builder
	text(&b)
	_, err := io.WriteString(cmd.OutOrStdout(), b.String())
	return err
}

// withJSON gives cmd the flag that report reads.
func withJSON(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().Bool("json", false, "print JSON")
	return cmd
}

package main

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/testkit/manual"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

var rewriteReference = flag.Bool("rewrite-reference", false, "write the generated pages of docs/reference")

func TestTheReferenceIsUpToDate(t *testing.T) {
	pages, err := manual.Reference(need.Checkout())
	if err != nil {
		t.Errorf("docs/internals/manual.md says how to describe these:\n%v", err)
	}
	t.Setenv("ASNFWD_SOCKET", "")
	pages["commands.md"] = commandsPage(newRoot())
	for name, want := range pages {
		path := filepath.Join(need.Checkout(), "docs/reference", name)
		if *rewriteReference {
			if err := os.WriteFile(path, []byte(want), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		got, _ := os.ReadFile(path)
		if string(got) != want {
			t.Errorf("docs/reference/%s is stale: run \"make reference\" and commit the result", name)
		}
	}
}

const commandsIntroduction = "Every command has `--help`, which prints the same text as this page. Results go to standard output, and logs, progress and errors to\n" +
	"standard error. The exit status is 0 for success, 1 for a failure and 2 for a wrong call. [JSON](json.md) lists what `--json` prints.\n\n" +
	"The commands that have `--socket` ask a running daemon. Only root and the daemon's own user may open that socket."

func commandsPage(root *cobra.Command) string {
	root.InitDefaultCompletionCmd()
	commands := runnable(root)
	p := manual.NewPage("Commands", commandsIntroduction)
	p.Table("command", "purpose")
	for _, cmd := range commands {
		p.Row(fmt.Sprintf("[`%s`](#%s)", cli.Called(cmd), strings.ReplaceAll(cli.Called(cmd), " ", "-")), cmd.Short)
	}
	for _, cmd := range commands {
		usage := cmd.UseLine()
		description := cmp.Or(cmd.Long, cmd.Short+".")
		if cmd.HasSubCommands() {
			usage, description = cmd.CommandPath()+" bash|zsh|fish|powershell", cmd.Short+"."
		}
		fmt.Fprintf(p, "\n## %s\n\n`%s`\n\n%s\n", cli.Called(cmd), usage, description)
		if cmd.HasAvailableFlags() {
			p.Table("flag", "meaning")
			cmd.Flags().VisitAll(func(f *pflag.Flag) { p.Row(flagRow(f)) })
		}
		if cmd.HasExample() {
			fmt.Fprintf(p, "\n```sh\n%s\n```\n", strings.ReplaceAll(strings.TrimSpace(cmd.Example), "\n  ", "\n"))
		}
	}
	return p.String()
}

// runnable returns the commands under a group. It keeps completion, which has a
// subcommand for each shell, as one.
func runnable(group *cobra.Command) (commands []*cobra.Command) {
	for _, cmd := range group.Commands() {
		if cmd.HasSubCommands() && cmd.Name() != "completion" {
			commands = append(commands, runnable(cmd)...)
		} else if cmd.IsAvailableCommand() {
			commands = append(commands, cmd)
		}
	}
	return commands
}

func flagRow(f *pflag.Flag) (names, meaning string) {
	operand, meaning := pflag.UnquoteUsage(f)
	names = "`" + strings.TrimSpace("--"+f.Name+" "+operand) + "`"
	if f.Shorthand != "" {
		names = "`-" + f.Shorthand + "`, " + names
	}
	switch f.DefValue {
	case "", "0", "0s", "false", "[]":
		return names, meaning
	}
	return names, meaning + " (default `" + f.DefValue + "`)"
}

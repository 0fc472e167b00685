package main

import (
	"cmp"
	"os"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
)

// asksDaemon completes a command that talks to a running daemon.
func asksDaemon(cmd *cobra.Command, run func(cmd *cobra.Command, d control.Daemon, args []string) error) *cobra.Command {
	socket := cmd.Flags().String("socket", cmp.Or(os.Getenv("ASNFWD_SOCKET"), config.DefaultControlSocket),
		"`PATH` of the daemon's control socket; $ASNFWD_SOCKET sets the default")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return run(cmd, control.NewClient(*socket), args)
	}
	if cmd.ValidArgsFunction == nil {
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	}
	return withJSON(cmd)
}

func completionClient(cmd *cobra.Command) control.Daemon {
	socket, _ := cmd.Flags().GetString("socket")
	return control.NewClient(socket)
}

// completeExit offers the running daemon's exits, and nothing if there is none.
func completeExit(cmd *cobra.Command, _ []string, _ string) ([]string, cobra.ShellCompDirective) {
	exits, _ := completionClient(cmd).Exits(cmd.Context())
	var words []string
	for _, e := range exits {
		words = append(words, cobra.CompletionWithDesc(e.Exit.String(), e.State))
	}
	return words, cobra.ShellCompDirectiveNoFileComp
}

func completeNeighbor(cmd *cobra.Command, _ []string, _ string) ([]string, cobra.ShellCompDirective) {
	status, _ := completionClient(cmd).Status(cmd.Context())
	var words []string
	for _, n := range status.Neighbors {
		words = append(words, cobra.CompletionWithDesc(n.Address.String(), n.State))
	}
	return words, cobra.ShellCompDirectiveNoFileComp
}

// parsedFlag is a flag that one of config's Parse functions reads, so that a
// value is spelt the same on the command line as in the file.
type parsedFlag[T any] struct {
	value *T
	parse func(string) (T, error)
	text  string
}

func flagOf[T any](value *T, parse func(string) (T, error)) *parsedFlag[T] {
	return &parsedFlag[T]{value: value, parse: parse}
}

func (f *parsedFlag[T]) String() string { return f.text }
func (f *parsedFlag[T]) Type() string   { return "value" }

func (f *parsedFlag[T]) Set(s string) (err error) {
	f.text = s
	*f.value, err = f.parse(s)
	return err
}

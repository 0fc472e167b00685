package cli

import (
	"cmp"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
)

// AsksDaemon completes a command that talks to a running daemon.
func AsksDaemon(cmd *cobra.Command, run func(cmd *cobra.Command, d *control.Client, args []string) error) *cobra.Command {
	socket := cmd.Flags().String("socket", cmp.Or(os.Getenv("ASNFWD_SOCKET"), config.DefaultControlSocket),
		"`PATH` of the daemon's control socket; $ASNFWD_SOCKET sets the default")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return run(cmd, control.NewClient(*socket), args)
	}
	if cmd.ValidArgsFunction == nil {
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	}
	return WithJSON(cmd)
}

// CompletionClient returns the client for completing the arguments of an AsksDaemon command.
func CompletionClient(cmd *cobra.Command) *control.Client {
	socket, _ := cmd.Flags().GetString("socket")
	return control.NewClient(socket)
}

// parsedFlag is a flag that one of config's Parse functions reads, so that a
// value is spelt the same on the command line as in the file.
type parsedFlag[T any] struct {
	value *T
	parse func(string) (T, error)
	text  string
}

// FlagOf returns a flag that parse reads into value.
func FlagOf[T any](value *T, parse func(string) (T, error)) pflag.Value {
	return &parsedFlag[T]{value: value, parse: parse}
}

func (f *parsedFlag[T]) String() string { return f.text }
func (f *parsedFlag[T]) Type() string   { return "value" }

func (f *parsedFlag[T]) Set(s string) (err error) {
	f.text = s
	*f.value, err = f.parse(s)
	return err
}

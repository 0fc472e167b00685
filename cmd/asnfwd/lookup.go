package main

import (
	"io"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
)

func init() { register(newLookupCommand) }

func newLookupCommand() *cobra.Command {
	return cli.AsksDaemon(&cobra.Command{
		Use:     "lookup ADDRESS",
		Short:   "Show what happens to a destination, and why",
		Example: "  asnfwd lookup 203.0.113.1",
		Args:    cli.Operands("an address"),
	}, func(cmd *cobra.Command, d *control.Client, args []string) error {
		address, err := config.ParseAddress(args[0])
		if err != nil {
			return cli.WrongCall(err)
		}
		l, err := d.Lookup(cmd.Context(), address)
		if err != nil {
			return err
		}
		return cli.Report(cmd, l, func(w io.Writer) {
			var rows [][]any
			for _, fact := range l.Facts() {
				rows = append(rows, []any{fact[0], fact[1]})
			}
			cli.Columns(w, rows)
		})
	})
}

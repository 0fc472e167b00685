package main

import (
	"cmp"
	"io"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/daemon/config"
	"github.com/asnfwd/asnfwd/internal/daemon/control"
)

func init() { register(newLookupCommand) }

func newLookupCommand() *cobra.Command {
	return asksDaemon(&cobra.Command{
		Use:     "lookup ADDRESS",
		Short:   "Show what happens to a destination, and why",
		Example: "  asnfwd lookup 203.0.113.1",
		Args:    operands("an address"),
	}, func(cmd *cobra.Command, d control.Daemon, args []string) error {
		address, err := config.ParseAddress(args[0])
		if err != nil {
			return usageError{err}
		}
		l, err := d.Lookup(cmd.Context(), address)
		if err != nil {
			return err
		}
		source := l.Source
		if l.Neighbor != nil {
			source += ", from " + l.Neighbor.String()
		}
		return report(cmd, l, func(w io.Writer) {
			columns(w, [][]any{
				{"address", l.Address},
				{"prefix", orDash(l.Prefix)},
				{"source", source},
				{"path", cmp.Or(l.Path, "-")},
				{"origin", orDash(l.Origin)},
				{"exit", orDash(l.Exit)},
				{"backup", orDash(l.Backup)},
				{"locator", orDash(l.Locator)},
				{"rule", l.Rule + ": " + l.Reason},
			})
		})
	})
}

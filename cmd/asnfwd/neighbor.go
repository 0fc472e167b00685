package main

import (
	"fmt"
	"io"
	"net/netip"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
)

func init() { register(newNeighborCommand) }

func newNeighborCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "neighbor", Aliases: []string{"neighbour"}, Short: "Act on a BGP neighbor"}
	cmd.AddCommand(asksDaemon(&cobra.Command{
		Use:               "reset ADDRESS",
		Short:             "Close a neighbor's session and start it again",
		Args:              operands("a neighbor's address"),
		ValidArgsFunction: completeNeighbor,
	}, func(cmd *cobra.Command, d control.Daemon, args []string) error {
		address, err := config.ParseAddress(args[0])
		if err != nil {
			return usageError{err}
		}
		if err := d.ResetNeighbor(cmd.Context(), address); err != nil {
			return err
		}
		return report(cmd, map[string]netip.Addr{"reset": address}, func(w io.Writer) {
			fmt.Fprintln(w, "reset the session with", address)
		})
	}))
	return cmd
}

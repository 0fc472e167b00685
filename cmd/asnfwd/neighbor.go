package main

import (
	"fmt"
	"io"
	"net/netip"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
)

func init() { register(newNeighborCommand) }

func newNeighborCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "neighbor", Aliases: []string{"neighbour"}, Short: "Act on a BGP neighbor"}
	cmd.AddCommand(cli.AsksDaemon(&cobra.Command{
		Use:               "reset ADDRESS",
		Short:             "Close a neighbor's session and start it again",
		Args:              cli.Operands("a neighbor's address"),
		ValidArgsFunction: completeNeighbor,
	}, func(cmd *cobra.Command, d *control.Client, args []string) error {
		address, err := config.ParseAddress(args[0])
		if err != nil {
			return cli.WrongCall(err)
		}
		if err := d.ResetNeighbor(cmd.Context(), address); err != nil {
			return err
		}
		return cli.Report(cmd, resetReply{Reset: address}, func(w io.Writer) {
			fmt.Fprintln(w, "reset the session with", address)
		})
	}))
	return cmd
}

//reference:json neighbor reset
type resetReply struct {
	Reset netip.Addr `json:"reset"` // the neighbor whose session was reset
}

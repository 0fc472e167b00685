package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
)

func init() { register(newRoutesCommand) }

func newRoutesCommand() *cobra.Command {
	var req control.RoutesRequest
	cmd := &cobra.Command{
		Use:               "routes NEIGHBOR",
		Short:             "List the routes that a neighbor sent, or was sent",
		Example:           "  asnfwd routes 192.0.2.1 --within 203.0.113.0/24\n  asnfwd routes 10.0.0.2 --sent",
		Args:              cli.Operands("a neighbor's address"),
		ValidArgsFunction: completeNeighbor,
	}
	cmd.Flags().BoolVar(&req.Sent, "sent", false, "list what it was sent")
	cmd.Flags().Var(cli.FlagOf(&req.Within, config.ParsePrefix), "within", "list only routes at or inside this `PREFIX`")
	return cli.AsksDaemon(cmd, func(cmd *cobra.Command, d *control.Client, args []string) (err error) {
		if req.Neighbor, err = config.ParseAddress(args[0]); err != nil {
			return cli.WrongCall(err)
		}
		write, ending := routeAsText, func(int) string { return "" }
		asJSON, _ := cmd.Flags().GetBool("json")
		if asJSON {
			write, ending = routeAsJSON, closeRouteArray
		}
		// A full table is printed as it arrives, never held.
		w := bufio.NewWriter(cmd.OutOrStdout())
		listed := 0
		err = d.Routes(cmd.Context(), req, func(r control.Route) error {
			listed++
			return write(w, r, listed == 1)
		})
		if err == nil {
			fmt.Fprint(w, ending(listed))
		}
		if err == nil && listed == 0 {
			fmt.Fprintln(cmd.ErrOrStderr(), "no routes")
		}
		return cmp.Or(err, w.Flush())
	})
}

func routeAsText(w io.Writer, r control.Route, first bool) error {
	const layout = "%-18v  %-15v  %10v  %6v  %v\n"
	if first {
		fmt.Fprintf(w, layout, "PREFIX", "NEXT HOP", "LOCAL PREF", "MED", "PATH [COMMUNITIES]")
	}
	_, err := fmt.Fprintf(w, layout, r.Prefix, r.NextHop, r.LocalPref, r.MED, r.Describe())
	return err
}

func routeAsJSON(w io.Writer, r control.Route, first bool) error {
	r.Communities = cli.OrEmpty(r.Communities)
	object, err := json.Marshal(r)
	if err != nil {
		return err
	}
	before := ","
	if first {
		before = "["
	}
	_, err = fmt.Fprintf(w, "%s\n  %s", before, object)
	return err
}

func closeRouteArray(listed int) string {
	if listed == 0 {
		return "[]\n"
	}
	return "\n]\n"
}

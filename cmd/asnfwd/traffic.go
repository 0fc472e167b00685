package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/human"
)

func init() {
	register(newExitsCommand)
	register(newTopCommand)
}

var trafficHeader = []any{"RATE", "PACKET RATE", "BYTES", "PACKETS"}

func trafficCells(t control.Traffic) []any {
	return []any{human.Scaled(t.BitsPerSecond, "bit/s"), human.Scaled(t.PacketsPerSecond, "pps"), human.Scaled(float64(t.Bytes), "B"), human.Number(t.Packets)}
}

func newExitsCommand() *cobra.Command {
	return cli.AsksDaemon(&cobra.Command{
		Use:   "exits",
		Short: "List each exit with its state, prefixes, origins and traffic",
		Args:  cli.Operands(),
	}, func(cmd *cobra.Command, d *control.Client, _ []string) error {
		exits, err := d.Exits(cmd.Context())
		if err != nil {
			return err
		}
		return cli.Report(cmd, cli.OrEmpty(exits), func(w io.Writer) {
			rows := [][]any{append([]any{"EXIT", "LOCATOR", "STATE", "PREFIXES", "ORIGINS", "LOAD"}, trafficHeader...)}
			for _, e := range exits {
				load := "-"
				if e.Capacity > 0 {
					load = fmt.Sprintf("%.0f%% of %s", 100*e.BitsPerSecond/e.Capacity, human.Scaled(e.Capacity, "bit/s"))
				}
				row := []any{e.Exit, human.OrDash(e.Locator), e.State, human.Number(e.Prefixes), human.Number(e.Origins), load}
				rows = append(rows, append(row, trafficCells(e.Traffic)...))
			}
			cli.Columns(w, rows)
		})
	})
}

func newTopCommand() *cobra.Command {
	var req control.TopRequest
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Show the busiest origins and exits",
		Args:  cli.Operands(),
	}
	cmd.Flags().IntVarP(&req.Limit, "limit", "n", 10, "show `N` of each")
	cmd.Flags().BoolVar(&req.Reset, "reset", false, "afterwards, start these counts again from zero")
	return cli.AsksDaemon(cmd, func(cmd *cobra.Command, d *control.Client, _ []string) error {
		if req.Limit < 1 {
			return cli.Usagef("--limit is %d; use 1 or more", req.Limit)
		}
		top, err := d.Top(cmd.Context(), req)
		if err != nil {
			return err
		}
		top.Origins, top.Exits = cli.OrEmpty(top.Origins), cli.OrEmpty(top.Exits)
		return cli.Report(cmd, top, func(w io.Writer) {
			printTop(w, top)
			if req.Reset {
				fmt.Fprintln(w, "\nThe counts start again from zero.")
			}
		})
	})
}

func printTop(w io.Writer, top control.Top) {
	if len(top.Origins)+len(top.Exits) == 0 {
		fmt.Fprintf(w, "No traffic since %s.\n", human.Clock(top.Since))
		return
	}
	fmt.Fprintf(w, "Traffic since %s\n\n", human.Clock(top.Since))
	rows := [][]any{append([]any{"ORIGIN", "LOCATOR"}, trafficHeader...)}
	sampled := false
	for _, o := range top.Origins {
		origin := "none"
		if o.Origin != 0 {
			origin = fmt.Sprint("AS", o.Origin)
		}
		if o.Sampled {
			origin, sampled = origin+" ~", true
		}
		rows = append(rows, append([]any{origin, human.OrDash(o.Locator)}, trafficCells(o.Traffic)...))
	}
	rows = append(rows, nil, append([]any{"EXIT", "LOCATOR"}, trafficHeader...))
	for _, e := range top.Exits {
		rows = append(rows, append([]any{e.Exit, human.OrDash(e.Locator)}, trafficCells(e.Traffic)...))
	}
	cli.Columns(w, rows)
	if sampled {
		fmt.Fprintln(w, "\n~ An estimate: a busy box samples origins. Exits are counted exactly.")
	}
}

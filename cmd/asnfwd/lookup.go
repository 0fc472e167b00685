package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
)

func init() { register(newLookupCommand) }

func newLookupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "lookup ADDRESS",
		Short:   "Show what happens to a destination, and why",
		Example: "  asnfwd lookup 203.0.113.1\n  asnfwd lookup 203.0.113.1 --paths",
		Args:    cli.Operands("an address"),
	}
	withPaths := cmd.Flags().Bool("paths", false, "also list every path of the prefix, and the rule on which each lost")
	return cli.AsksDaemon(cmd, func(cmd *cobra.Command, d *control.Client, args []string) error {
		address, err := config.ParseAddress(args[0])
		if err != nil {
			return cli.WrongCall(err)
		}
		l, err := d.Lookup(cmd.Context(), address)
		if err != nil {
			return err
		}
		l.Paths = cli.OrEmpty(l.Paths)
		if !*withPaths {
			l.Paths = nil
		}
		return cli.Report(cmd, l, func(w io.Writer) {
			var rows [][]any
			for _, fact := range l.Facts() {
				rows = append(rows, []any{fact[0], fact[1]})
			}
			cli.Columns(w, rows)
			if *withPaths {
				printPaths(w, l.Paths)
			}
		})
	})
}

func printPaths(w io.Writer, paths []control.Path) {
	fmt.Fprintln(w)
	if len(paths) == 0 {
		fmt.Fprintln(w, "no BGP paths")
		return
	}
	rows := make([][]any, 1+len(paths))
	for _, heading := range control.PathColumns {
		rows[0] = append(rows[0], strings.ToUpper(heading))
	}
	for i, p := range paths {
		for _, cell := range p.Cells() {
			rows[1+i] = append(rows[1+i], cell)
		}
	}
	cli.Columns(w, rows)
}

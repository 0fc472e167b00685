package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/daemon/control"
)

func init() { register(newFabricCommand) }

func newFabricCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "fabric", Short: "Plan and operate a core of relays, which holds no routes"}
	cmd.AddCommand(newFabricPlanCommand(), newFabricLabelCommand())
	return cmd
}

func printFabricPaths(w io.Writer, paths []control.FabricPath) {
	rows := [][]any{{"PATH", "COST", "FORMAT", "BITS", "LABEL"}}
	for _, p := range paths {
		carried := p.Label
		switch p.Format {
		case "stack":
			carried = fmt.Sprint(p.Ports)
		case "plain", "too_long":
			carried = "-"
		}
		rows = append(rows, []any{strings.Join(p.Nodes, " "), p.Cost, p.Format, p.LabelBits, carried})
	}
	columns(w, rows)
}

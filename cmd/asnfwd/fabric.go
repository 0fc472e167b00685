package main

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/features/fabric/display"
)

func init() { register(newFabricCommand) }

func newFabricCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "fabric", Short: "Plan and operate a core of relays, which holds no routes"}
	cmd.AddCommand(newFabricPlanCommand(), newFabricLabelCommand(), newFabricShowCommand(), newFabricPathCommand())
	cmd.AddCommand(newFabricDrainCommands()...)
	cmd.AddCommand(newFabricPinCommands()...)
	return cmd
}

func asksFabric(cmd *cobra.Command, run func(cmd *cobra.Command, f control.Fabric, args []string) error) *cobra.Command {
	return asksDaemon(cmd, func(cmd *cobra.Command, d control.Daemon, args []string) error {
		f, ok := d.(control.Fabric)
		if !ok {
			return errors.New("this daemon is no part of a fabric")
		}
		return run(cmd, f, args)
	})
}

// completeNode offers the running fabric's nodes.
func completeNode(cmd *cobra.Command, _ []string, _ string) (words []string, _ cobra.ShellCompDirective) {
	if f, ok := completionClient(cmd).(control.Fabric); ok {
		show, _ := f.FabricShow(cmd.Context())
		for _, n := range show.Nodes {
			words = append(words, cobra.CompletionWithDesc(n.Name, n.Role))
		}
	}
	return words, cobra.ShellCompDirectiveNoFileComp
}

func newFabricShowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "show",
		Short:   "Show the nodes, keys, links, load and state",
		Long:    "Show the whole fabric on a route server, and on a box or a relay its own links.",
		Example: "  asnfwd fabric show --dot | dot -Tsvg > fabric.svg",
		Args:    operands(),
	}
	dot := cmd.Flags().Bool("dot", false, "print a graph for Graphviz")
	asksFabric(cmd, func(cmd *cobra.Command, f control.Fabric, _ []string) error {
		show, err := f.FabricShow(cmd.Context())
		if err != nil {
			return err
		}
		return report(cmd, show, func(w io.Writer) {
			if *dot {
				display.Dot(w, show)
			} else {
				printFabric(w, show)
			}
		})
	})
	cmd.MarkFlagsMutuallyExclusive("dot", "json")
	return cmd
}

func printFabric(w io.Writer, show control.FabricShow) {
	for i, table := range display.Tables(show) {
		rows := make([][]any, 1+len(table.Rows))
		for c, name := range table.Columns {
			rows[0] = append(rows[0], strings.ToUpper(name))
			for r, cells := range table.Rows {
				rows[1+r] = append(rows[1+r], cells[c].Text)
			}
		}
		if i > 0 {
			fmt.Fprintln(w)
		}
		columns(w, rows)
	}
	for _, warning := range show.Warnings {
		columns(w, [][]any{{"warning:", warning}})
	}
}

func newFabricPathCommand() *cobra.Command {
	return asksFabric(&cobra.Command{
		Use:               "path FROM TO",
		Short:             "Show the paths in use from one box to another",
		Args:              operands("the first box", "the second box"),
		ValidArgsFunction: completeNode,
	}, func(cmd *cobra.Command, f control.Fabric, args []string) error {
		paths, err := f.FabricPaths(cmd.Context(), control.FabricPair{From: args[0], To: args[1]})
		if err != nil {
			return err
		}
		return report(cmd, paths, func(w io.Writer) {
			printFabricPaths(w, paths.Paths)
			for _, pin := range paths.Pins {
				columns(w, [][]any{{fmt.Sprintf("pinned from %s to %s: %s", pin.Source, pin.Destination, strings.Join(pin.Nodes, " "))}})
			}
		})
	})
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

func newFabricDrainCommands() []*cobra.Command {
	commands := []*cobra.Command{{
		Use:     "drain NODE [NODE]",
		Short:   "Take a relay, or the link between two nodes, out of use",
		Long:    "Move every path off a relay or a link. The drain is refused if it would cut the fabric.",
		Example: "  asnfwd fabric drain s7 s8 --dry-run\n  asnfwd fabric drain s15 --at 02:00 --for 2h",
	}, {Use: "undrain NODE [NODE]", Short: "End a drain, or else cancel the next scheduled one"}}
	for _, cmd := range commands {
		cmd.ValidArgsFunction = completeNode
		cmd.Args = func(cmd *cobra.Command, args []string) error {
			return operands([]string{"a relay, or the two ends of a link", ""}[:min(max(len(args), 1), 2)]...)(cmd, args)
		}
		steersFabric(cmd, func(req *control.FabricSteerRequest, args []string) error {
			req.Nodes = commaList(strings.Join(args, ","))
			return nil
		})
	}
	return commands
}

func newFabricPinCommands() []*cobra.Command {
	commands := []*cobra.Command{{
		Use:   "pin SOURCE DESTINATION --via A,B,...",
		Short: "Send the traffic from one prefix to another along these nodes",
		Long: `Send the traffic from one prefix or address to another along these relays. The
pin is refused unless each is adjacent to the next, and is suspended while its
path is broken or drained. The way back is not affected.`,
		Example: "  asnfwd fabric pin 10.4.0.1 10.3.0.0/24 --via s6,s13,s19 --for 1d",
	}, {Use: "unpin SOURCE DESTINATION", Short: "Remove a pin"}}
	via := commands[0].Flags().String("via", "", "the `NODES` of the path, in order; the boxes at its ends may be left out")
	cobra.CheckErr(commands[0].MarkFlagRequired("via"))
	for _, cmd := range commands {
		cmd.Args = operands("a source prefix", "a destination prefix")
		steersFabric(cmd, func(req *control.FabricSteerRequest, args []string) (err error) {
			if req.Nodes = commaList(*via); req.Action == "pin" && len(req.Nodes) == 0 {
				return errors.New("--via names no node")
			}
			if req.Source, err = parsePrefixOrHost(args[0]); err == nil {
				req.Destination, err = parsePrefixOrHost(args[1])
			}
			return err
		})
	}
	return commands
}

func parsePrefixOrHost(s string) (netip.Prefix, error) {
	if strings.Contains(s, "/") {
		return config.ParsePrefix(s)
	}
	a, err := config.ParseAddress(s)
	return netip.PrefixFrom(a, a.BitLen()), err
}

func steersFabric(cmd *cobra.Command, read func(*control.FabricSteerRequest, []string) error) {
	req := control.FabricSteerRequest{Action: cmd.Name()}
	undo := strings.HasPrefix(req.Action, "un")
	if !undo {
		timeFlags(cmd, &req.At, &req.For)
	}
	cmd.Flags().BoolVar(&req.DryRun, "dry-run", false, "say which paths would change, and change nothing")
	asksFabric(cmd, func(cmd *cobra.Command, f control.Fabric, args []string) error {
		if err := read(&req, args); err != nil {
			return usageError{err}
		}
		result, err := f.FabricSteer(cmd.Context(), req)
		if err != nil {
			return err
		}
		return report(cmd, result, func(w io.Writer) {
			verb, _ := steeringVerbs(undo, result.DryRun, result.Rule.State)
			rows := [][]any{{verb + ": " + display.Rule(result.Rule)}}
			for _, c := range result.Changes {
				for _, nodes := range c.After {
					rows = append(rows, []any{fmt.Sprintf("  %s to %s by %s", c.From, c.To, strings.Join(nodes, " "))})
				}
			}
			if len(rows) == 1 {
				rows = append(rows, []any{"  no path changes"})
			}
			columns(w, rows)
		})
	})
}

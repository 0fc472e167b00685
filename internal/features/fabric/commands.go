package fabric

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/features/fabric/api"
	"github.com/asnfwd/asnfwd/internal/features/fabric/display"
)

func newFabricCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "fabric", Short: "Plan and operate a core of relays, which holds no routes"}
	cmd.AddCommand(newFabricPlanCommand(), newFabricLabelCommand(), newFabricShowCommand(), newFabricPathCommand())
	cmd.AddCommand(newFabricDrainCommands()...)
	cmd.AddCommand(newFabricPinCommands()...)
	return cmd
}

func asksFabric(cmd *cobra.Command, run func(cmd *cobra.Command, f api.Client, args []string) error) *cobra.Command {
	return cli.AsksDaemon(cmd, func(cmd *cobra.Command, d *control.Client, args []string) error {
		return run(cmd, api.Client{Client: d}, args)
	})
}

// completeNode offers the running fabric's nodes.
func completeNode(cmd *cobra.Command, _ []string, _ string) (words []string, _ cobra.ShellCompDirective) {
	show, _ := api.Client{Client: cli.CompletionClient(cmd)}.Show(cmd.Context())
	for _, n := range show.Nodes {
		words = append(words, cobra.CompletionWithDesc(n.Name, n.Role))
	}
	return words, cobra.ShellCompDirectiveNoFileComp
}

func newFabricShowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "show",
		Short:   "Show the nodes, keys, links, load and state",
		Long:    "Show the whole fabric on a route server, and on a box or a relay its own links.",
		Example: "  asnfwd fabric show --dot | dot -Tsvg > fabric.svg",
		Args:    cli.Operands(),
	}
	dot := cmd.Flags().Bool("dot", false, "print a graph for Graphviz")
	asksFabric(cmd, func(cmd *cobra.Command, f api.Client, _ []string) error {
		show, err := f.Show(cmd.Context())
		if err != nil {
			return err
		}
		return cli.Report(cmd, show, func(w io.Writer) {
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

func printFabric(w io.Writer, show api.Show) {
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
		cli.Columns(w, rows)
	}
	for _, warning := range show.Warnings {
		cli.Columns(w, [][]any{{"warning:", warning}})
	}
}

func newFabricPathCommand() *cobra.Command {
	return asksFabric(&cobra.Command{
		Use:               "path FROM TO",
		Short:             "Show the paths in use from one box to another",
		Args:              cli.Operands("the first box", "the second box"),
		ValidArgsFunction: completeNode,
	}, func(cmd *cobra.Command, f api.Client, args []string) error {
		paths, err := f.Paths(cmd.Context(), api.Pair{From: args[0], To: args[1]})
		if err != nil {
			return err
		}
		return cli.Report(cmd, paths, func(w io.Writer) {
			printFabricPaths(w, paths.Paths)
			for _, pin := range paths.Pins {
				cli.Columns(w, [][]any{{fmt.Sprintf("pinned from %s to %s: %s", pin.Source, pin.Destination, strings.Join(pin.Nodes, " "))}})
			}
		})
	})
}

func printFabricPaths(w io.Writer, paths []api.Path) {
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
	cli.Columns(w, rows)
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
			return cli.Operands([]string{"a relay, or the two ends of a link", ""}[:min(max(len(args), 1), 2)]...)(cmd, args)
		}
		steersFabric(cmd, func(req *api.SteerRequest, args []string) error {
			req.Nodes = cli.CommaList(strings.Join(args, ","))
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
		cmd.Args = cli.Operands("a source prefix", "a destination prefix")
		steersFabric(cmd, func(req *api.SteerRequest, args []string) (err error) {
			req.Nodes = cli.CommaList(*via)
			if req.Action == "pin" && len(req.Nodes) == 0 {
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

func steersFabric(cmd *cobra.Command, read func(*api.SteerRequest, []string) error) {
	req := api.SteerRequest{Action: cmd.Name()}
	undo := strings.HasPrefix(req.Action, "un")
	if !undo {
		cli.TimeFlags(cmd, &req.At, &req.For)
	}
	cmd.Flags().BoolVar(&req.DryRun, "dry-run", false, "say which paths would change, and change nothing")
	asksFabric(cmd, func(cmd *cobra.Command, f api.Client, args []string) error {
		if err := read(&req, args); err != nil {
			return cli.WrongCall(err)
		}
		result, err := f.Steer(cmd.Context(), req)
		if err != nil {
			return err
		}
		return cli.Report(cmd, result, func(w io.Writer) {
			verb, _ := cli.SteeringVerbs(undo, result.DryRun, result.Rule.State)
			rows := [][]any{{verb + ": " + display.Rule(result.Rule)}}
			for _, c := range result.Changes {
				for _, nodes := range c.After {
					rows = append(rows, []any{fmt.Sprintf("  %s to %s by %s", c.From, c.To, strings.Join(nodes, " "))})
				}
			}
			if len(rows) == 1 {
				rows = append(rows, []any{"  no path changes"})
			}
			cli.Columns(w, rows)
		})
	})
}

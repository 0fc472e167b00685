package fabric

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
	"github.com/asnfwd/asnfwd/internal/features/fabric/plan"
	"github.com/asnfwd/asnfwd/internal/human"
)

// planRows is the most that a table of a plan shows as text; --json has all.
const planRows = 60

func newFabricPlanCommand() *cobra.Command {
	var o plan.Options
	var without []string
	cmd := &cobra.Command{
		Use:   "plan FILE [FROM TO]",
		Short: "Work out keys, labels and paths from a file of links",
		Long: `Read a file of "node node [cost]" lines, and show the relays' keys, the paths
between the boxes, and which paths need a stack. A node with one link is a box.
With FROM and TO, show the path between those two. No daemon is needed.`,
		Example: "  asnfwd fabric plan campus.links\n  asnfwd fabric plan campus.links s4 s2 --without s7,s8",
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) <= 1 {
				return cli.Operands("a file of links")(cmd, args)
			}
			return cli.Operands("a file of links", "a first node", "a second node")(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 3 {
				o.From, o.To = args[1], args[2]
				if o.From == "" || o.To == "" {
					return cli.Usagef("a node's name is empty")
				}
			}
			if o.Paths < 1 || o.Paths > label.MaxPaths || o.Paths > 1 && o.From == "" {
				return cli.Usagef("--paths takes a number from 1 to %d, and needs FROM and TO", label.MaxPaths)
			}
			for _, text := range without {
				nodes := cli.CommaList(text)
				if len(nodes) < 1 || len(nodes) > 2 {
					return cli.Usagef("--without %q: name a node, or the two ends of a link; repeat the flag for more", text)
				}
				o.Without = append(o.Without, nodes)
			}
			m, err := plan.Read(args[0])
			if err != nil {
				return err
			}
			r, err := plan.Make(m, o)
			if err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			return cli.Report(cmd, r, func(w io.Writer) { printFabricPlan(w, r, o.From == "") })
		},
	}
	cmd.Flags().StringArrayVar(&without, "without", nil, "leave out a `NODE`, or the link NODE,NODE; may be repeated")
	cmd.Flags().IntVar(&o.Paths, "paths", 1, "show this many of the cheapest paths from FROM to TO")
	return cli.WithJSON(cmd)
}

func printFabricPlan(w io.Writer, r *plan.Report, whole bool) {
	relays := slices.Sorted(maps.Keys(r.Keys))
	if !whole {
		relays = r.Paths[0].Relays
	}
	fmt.Fprintf(w, "%s nodes, %s links; the largest label has %d bits, and %d fit\n", human.Number(r.Nodes), human.Number(r.Links), r.LabelBits, label.MaxBits)
	printPairs(w, "need a stack", r.Stacks, r.Pairs)
	if len(r.TooLong) > 0 {
		printPairs(w, fmt.Sprintf("are too long for a label and for a stack of %d", label.MaxEntries), r.TooLong, r.Pairs)
	}
	if len(r.Unreachable) > 0 {
		printPairs(w, "do not exist", r.Unreachable, r.Pairs)
	}
	rows := [][]any{{"RELAY", "KEY"}}
	for _, name := range relays[:min(len(relays), planRows)] {
		rows = append(rows, []any{name, r.Keys[name]})
	}
	fmt.Fprintln(w)
	cli.Columns(w, rows)
	printMore(w, len(relays)-planRows, "--json lists them")
	fmt.Fprintln(w)
	printFabricPaths(w, r.Paths[:min(len(r.Paths), planRows)])
	printMore(w, len(r.Paths)+r.Unlisted-planRows, "name FROM and TO to see one")
}

func printMore(w io.Writer, more int, remedy string) {
	if more > 0 {
		fmt.Fprintf(w, "... and %s more; %s\n", human.Number(more), remedy)
	}
}

func printPairs(w io.Writer, what string, pairs map[string][]string, of int) {
	var shown [][]any
	count := 0
	for _, from := range slices.Sorted(maps.Keys(pairs)) {
		count += len(pairs[from])
		for _, to := range pairs[from][:min(len(pairs[from]), planRows-len(shown))] {
			shown = append(shown, []any{"", from, "to", to})
		}
	}
	fmt.Fprintf(w, "%s of %s paths %s\n", human.Number(count), human.Number(of), what)
	cli.Columns(w, shown)
	printMore(w, count-len(shown), "--json lists them")
}

func newFabricLabelCommand() *cobra.Command {
	var keys, ports []uint32
	cmd := &cobra.Command{
		Use:     "label --keys K,... --ports P,...",
		Short:   "Print the label that sends a frame out of these ports",
		Long:    "Print the least number that leaves each port when divided by the key in the same place.",
		Example: "  asnfwd fabric label --keys 4,3,5 --ports 1,1,0",
		Args:    cli.Operands(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if len(keys) != len(ports) {
				return cli.Usagef("--keys has %d numbers and --ports %d; give a port for each key", len(keys), len(ports))
			}
			hops := make([]label.Hop, len(keys))
			for i := range hops {
				hops[i] = label.Hop{Key: keys[i], Port: int(ports[i])}
			}
			l, err := label.Of(hops)
			if err != nil {
				return cli.WrongCall(err)
			}
			return cli.Report(cmd, labelReply{Label: l.String(), Bits: l.Bits()}, func(w io.Writer) { fmt.Fprintln(w, l) })
		},
	}
	cmd.Flags().Var(cli.FlagOf(&keys, parseNumbers), "keys", "the relays' `KEYS`, pairwise coprime")
	cmd.Flags().Var(cli.FlagOf(&ports, parseNumbers), "ports", "the `PORTS` to leave them by, in the same order")
	cobra.CheckErr(cmd.MarkFlagRequired("keys"))
	cobra.CheckErr(cmd.MarkFlagRequired("ports"))
	return cli.WithJSON(cmd)
}

func parseNumbers(text string) (numbers []uint32, err error) {
	for _, word := range cli.CommaList(text) {
		n, err := strconv.ParseUint(word, 10, 32)
		if err != nil {
			return nil, fmt.Errorf("%q is not a whole number from 0 to 4294967295", word)
		}
		numbers = append(numbers, uint32(n))
	}
	if numbers == nil {
		return nil, fmt.Errorf("%q has no number; write them as in 4,3,5", text)
	}
	return numbers, nil
}

//reference:json fabric label
type labelReply struct {
	Label string `json:"label"`      // the label, as a decimal string
	Bits  int    `json:"label_bits"` // its size in bits
}

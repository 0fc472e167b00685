package main

import (
	"fmt"
	"io"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/human"
)

func init() {
	register(newDrainCommand)
	register(newUndrainCommand)
	register(newPinCommand)
	register(newUnpinCommand)
}

func newDrainCommand() *cobra.Command {
	return makesRule(&cobra.Command{
		Use:   "drain EXIT|ASN",
		Short: "Move traffic off an exit, or off every exit toward a neighboring AS",
		Long: `Move every prefix that has another exit off this one. If some prefix has none,
the drain is refused; with --force those prefixes stay where they are. An AS
number drains every exit toward that neighbor, in both address families, and
also those that appear while the drain lasts.`,
		Example: "  asnfwd drain 192.0.2.1 --dry-run\n  asnfwd drain 192.0.2.1 --at 02:00 --for 2h\n  asnfwd drain AS64500",
	}, new(control.SteerRequest))
}

func newUndrainCommand() *cobra.Command {
	return steers(&cobra.Command{Use: "undrain EXIT|ASN", Short: "End a drain, or else cancel the next scheduled one"}, new(control.SteerRequest))
}

func newPinCommand() *cobra.Command {
	var req control.SteerRequest
	cmd := &cobra.Command{
		Use:   "pin PREFIX|ASN --via EXIT",
		Short: "Send a prefix or an origin AS by a chosen exit",
		Long: `Send a destination by a chosen exit. The pin is refused if that exit offers no
route there, and is suspended while the route is gone.`,
		Example: "  asnfwd pin 203.0.113.0/24 --via 192.0.2.5\n  asnfwd pin AS65200 --via 192.0.2.5 --for 1d",
	}
	cmd.Flags().Var(cli.FlagOf(&req.Exit, config.ParseAddress), "via", "the `EXIT` to use")
	cobra.CheckErr(cmd.MarkFlagRequired("via"))
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("via", completeExit))
	return makesRule(cmd, &req)
}

func newUnpinCommand() *cobra.Command {
	return steers(&cobra.Command{Use: "unpin PREFIX|ASN", Short: "Remove a pin"}, new(control.SteerRequest))
}

// makesRule is steers for the commands whose effect has a start and an end.
func makesRule(cmd *cobra.Command, req *control.SteerRequest) *cobra.Command {
	cli.TimeFlags(cmd, &req.At, &req.For)
	cmd.Flags().BoolVar(&req.Force, "force", false, "drain although some prefixes cannot move; a pin never needs it")
	return steers(cmd, req)
}

func steers(cmd *cobra.Command, req *control.SteerRequest) *cobra.Command {
	req.Action = cmd.Name()
	readOperand := readDestination
	cmd.Args = cli.Operands("a prefix or an AS number")
	if strings.HasSuffix(req.Action, "drain") {
		readOperand, cmd.Args, cmd.ValidArgsFunction = readExit, cli.Operands("an exit's address or an AS number"), completeExit
	}
	cmd.Flags().BoolVar(&req.DryRun, "dry-run", false, "say what would move, and change nothing")
	return cli.AsksDaemon(cmd, func(cmd *cobra.Command, d *control.Client, args []string) error {
		if err := readOperand(req, args[0]); err != nil {
			return cli.WrongCall(err)
		}
		result, err := d.Steer(cmd.Context(), *req)
		if err != nil {
			return err
		}
		result.Moves, result.StayingExamples = cli.OrEmpty(result.Moves), cli.OrEmpty(result.StayingExamples)
		return cli.Report(cmd, result, func(w io.Writer) { printSteering(w, *req, result) })
	})
}

func readExit(req *control.SteerRequest, arg string) (err error) {
	if strings.ContainsAny(arg, ":/") || strings.Count(arg, ".") > 1 {
		req.Exit, err = config.ParseAddress(arg)
		return err
	}
	req.Neighbor, err = config.ParseASN(arg)
	if err != nil || req.Neighbor == 0 {
		return fmt.Errorf("%q is neither an exit's address nor an AS number; write it as 192.0.2.1 or AS64500", arg)
	}
	return nil
}

func readDestination(req *control.SteerRequest, arg string) (err error) {
	if strings.Contains(arg, "/") || strings.Count(arg, ".") > 1 {
		req.Prefix, err = config.ParsePrefix(arg)
	} else if req.Origin, err = config.ParseASN(arg); err == nil && req.Origin == 0 {
		err = fmt.Errorf("%q is reserved and originates nothing; name a real AS", arg)
	}
	return err
}

func printSteering(w io.Writer, req control.SteerRequest, r control.SteerResult) {
	verb, move := cli.SteeringVerbs(strings.HasPrefix(req.Action, "un"), r.DryRun, r.Rule.State)
	fmt.Fprintf(w, "%s: %s\n", verb, r.Rule.Describe())
	if len(r.Exits) > 0 {
		fmt.Fprintf(w, "  its exits are %v\n", r.Exits)
	}
	for _, m := range r.Moves {
		fmt.Fprintf(w, "  %s %s from %s to %s: %s\n", human.Count(m.Prefixes, "prefix"), move, m.From, m.To, examples(m.Examples, m.Prefixes))
	}
	if len(r.Moves) == 0 {
		fmt.Fprintln(w, "  no prefix changes its exit")
	}
	switch {
	case r.Staying == 0:
	case req.Action == "pin":
		fmt.Fprintf(w, "  %s cannot move, having no route by %s\n", human.Count(r.Staying, "prefix"), r.Rule.Exit)
	default:
		fmt.Fprintf(w, "  %s cannot move: %s\n", human.Count(r.Staying, "prefix"), examples(r.StayingExamples, r.Staying))
		if !req.Force {
			fmt.Fprintln(w, "  so without --force it would be refused")
		}
	}
}

func examples(prefixes []netip.Prefix, of int) string {
	var words []string
	for _, p := range prefixes {
		words = append(words, p.String())
	}
	if of > len(prefixes) {
		words = append(words, "...")
	}
	return strings.Join(words, ", ")
}

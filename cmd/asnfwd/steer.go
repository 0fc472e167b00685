package main

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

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
		Use:   "drain EXIT",
		Short: "Move traffic off an exit",
		Long: `Move every prefix that has another exit off this one. If some prefix has none,
the drain is refused; with --force those prefixes stay where they are.`,
		Example: "  asnfwd drain 192.0.2.1 --dry-run\n  asnfwd drain 192.0.2.1 --at 02:00 --for 2h",
	}, new(control.SteerRequest))
}

func newUndrainCommand() *cobra.Command {
	return steers(&cobra.Command{Use: "undrain EXIT", Short: "End a drain, or else cancel the next scheduled one"}, new(control.SteerRequest))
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
	cmd.Flags().Var(flagOf(&req.Exit, config.ParseAddress), "via", "the `EXIT` to use")
	cobra.CheckErr(cmd.MarkFlagRequired("via"))
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("via", completeExit))
	return makesRule(cmd, &req)
}

func newUnpinCommand() *cobra.Command {
	return steers(&cobra.Command{Use: "unpin PREFIX|ASN", Short: "Remove a pin"}, new(control.SteerRequest))
}

// makesRule is steers for the commands whose effect has a start and an end.
func makesRule(cmd *cobra.Command, req *control.SteerRequest) *cobra.Command {
	timeFlags(cmd, &req.At, &req.For)
	cmd.Flags().BoolVar(&req.Force, "force", false, "drain although some prefixes cannot move; a pin never needs it")
	return steers(cmd, req)
}

func timeFlags(cmd *cobra.Command, at *time.Time, lifetime *time.Duration) {
	cmd.Flags().Var(flagOf(lifetime, parseLifetime), "for", "end by itself after this `DURATION`, such as 30m or 2d")
	cmd.Flags().Var(flagOf(at, func(s string) (time.Time, error) { return config.ParseTime(s, time.Now()) }),
		"at", "start at this `TIME`: 02:00, \"2031-05-04 02:00\", RFC 3339 or +1h")
}

// parseLifetime refuses zero, which the daemon would take for no end at all.
func parseLifetime(s string) (time.Duration, error) {
	d, err := config.ParseDuration(s)
	if err == nil && d == 0 {
		err = fmt.Errorf("%q is no time at all; leave --for out for no end", s)
	}
	return d, err
}

func steers(cmd *cobra.Command, req *control.SteerRequest) *cobra.Command {
	req.Action = cmd.Name()
	readOperand := readDestination
	cmd.Args = operands("a prefix or an AS number")
	if strings.HasSuffix(req.Action, "drain") {
		readOperand, cmd.Args, cmd.ValidArgsFunction = readExit, operands("an exit's address"), completeExit
	}
	cmd.Flags().BoolVar(&req.DryRun, "dry-run", false, "say what would move, and change nothing")
	return asksDaemon(cmd, func(cmd *cobra.Command, d control.Daemon, args []string) error {
		if err := readOperand(req, args[0]); err != nil {
			return usageError{err}
		}
		result, err := d.Steer(cmd.Context(), *req)
		if err != nil {
			return err
		}
		result.Moves, result.StayingExamples = orEmpty(result.Moves), orEmpty(result.StayingExamples)
		return report(cmd, result, func(w io.Writer) { printSteering(w, *req, result) })
	})
}

func readExit(req *control.SteerRequest, arg string) (err error) {
	req.Exit, err = config.ParseAddress(arg)
	return err
}

func readDestination(req *control.SteerRequest, arg string) (err error) {
	if strings.Contains(arg, "/") || strings.Count(arg, ".") > 1 {
		req.Prefix, err = config.ParsePrefix(arg)
	} else if req.Origin, err = config.ParseASN(arg); err == nil && req.Origin == 0 {
		err = fmt.Errorf("%q is reserved and originates nothing; name a real AS", arg)
	}
	return err
}

// steeringVerbs says what became of a rule, and of the traffic that it is about.
func steeringVerbs(undo, dryRun bool, state string) (verb, move string) {
	switch {
	case undo && dryRun:
		return "Dry run, would remove", "would move"
	case undo:
		return "Removed", "moved"
	case dryRun:
		return "Dry run, would add", "would move"
	case state == "scheduled":
		return "Scheduled", "will move"
	}
	return "Added", "moved"
}

func printSteering(w io.Writer, req control.SteerRequest, r control.SteerResult) {
	verb, move := steeringVerbs(strings.HasPrefix(req.Action, "un"), r.DryRun, r.Rule.State)
	fmt.Fprintf(w, "%s: %s\n", verb, r.Rule.Describe())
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

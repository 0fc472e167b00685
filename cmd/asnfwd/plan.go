package main

import (
	"fmt"
	"io"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features"
	"github.com/asnfwd/asnfwd/internal/offline/plan"
)

func init() { register(newPlanCommand) }

type planFlags struct {
	dumpFlags
	prefix, prefix6, locators, exits, roas string
	maxRoutes                              int
	without                                []string
	outputs                                plan.Outputs
	extensions                             []plan.Extension
}

func newPlanCommand() *cobra.Command {
	f := planFlags{extensions: features.All.PlanExtensions()}
	cmd := &cobra.Command{
		Use:   "plan FILE...",
		Short: "Show what the core would hold, from a router's table",
		Long: `Work out the core's routes for a routing table, and check that every prefix
still leaves by the exit that it uses today. It needs no root and no network.

` + dumpHelp,
		Example: `  asnfwd plan rib.mrt.gz
  vtysh -c 'show bgp all json' | asnfwd plan - --exits nearest --roas vrps.json
  asnfwd plan rib.bz2 updates.*.bz2 --peer AS2497 --html plan.html
  asnfwd plan rib.mrt.gz --max-routes 8000 --without 192.0.2.1`,
		Args: dumpOperands,
		RunE: f.run,
	}
	f.add(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.prefix, "locator-prefix", fib.DefaultRange().String(), "the locator range, a `PREFIX`")
	flags.StringVar(&f.locators, "locators", "origin", "the `KIND` of locators that the core gets: origin or exit")
	flags.StringVar(&f.prefix6, "locator-prefix6", fib.DefaultRange6().String(), "the IPv6 locator range, a `PREFIX`")
	flags.StringVar(&f.exits, "exits", "single", "`WHICH` of tied exits a prefix uses: single or nearest")
	flags.StringVar(&f.roas, "roas", "", "show what origin validation would reject, by a validator's export in `FILE`")
	flags.IntVar(&f.maxRoutes, "max-routes", 0, "give the core at most `N` routes (0: no limit)")
	flags.StringSliceVar(&f.without, "without", nil, "show what draining this `EXIT` would move (repeatable)")
	flags.StringVar(&f.outputs.Table, "table", "", "write each prefix with its origin, exit and locator to `FILE`")
	flags.StringVar(&f.outputs.Core, "core", "", "write each locator with its exit to `FILE`")
	flags.StringVar(&f.outputs.Table6, "table6", "", "as --table, for IPv6, to `FILE`")
	flags.StringVar(&f.outputs.Core6, "core6", "", "as --core, for IPv6, to `FILE`")
	flags.StringVar(&f.outputs.HTML, "html", "", "write the report as a web page to `FILE`")
	for _, e := range f.extensions {
		e.AddFlags(flags)
	}
	return cli.WithJSON(cmd)
}

func (f *planFlags) settings() (s plan.Settings, err error) {
	if s.Range, err = config.ParseRange(f.prefix); err != nil {
		return s, cli.Usagef("--locator-prefix: %w", err)
	}
	s.ExitsOnly = strings.EqualFold(f.locators, "exit")
	if !s.ExitsOnly && !strings.EqualFold(f.locators, "origin") {
		return s, cli.Usagef("--locators: %q is neither origin nor exit", f.locators)
	}
	if s.Range6, err = config.ParseRange6(f.prefix6); err != nil {
		return s, cli.Usagef("--locator-prefix6: %w", err)
	}
	s.Nearest = strings.EqualFold(f.exits, "nearest")
	if !s.Nearest && !strings.EqualFold(f.exits, "single") {
		return s, cli.Usagef("--exits: %q is neither single nor nearest", f.exits)
	}
	s.MaxRoutes = f.maxRoutes
	if s.MaxRoutes < 0 {
		return s, cli.Usagef("--max-routes: %d is negative; 0 means no limit", s.MaxRoutes)
	}
	for _, arg := range f.without {
		exit, err := config.ParseAddress(arg)
		if err != nil {
			return s, cli.Usagef("--without: %w", err)
		}
		s.Without = append(s.Without, exit)
	}
	return s, nil
}

func (f *planFlags) run(cmd *cobra.Command, names []string) error {
	settings, err := f.settings()
	if err != nil {
		return err
	}
	asJSON, _ := cmd.Flags().GetBool("json")
	outputs := f.outputs
	outputs.JSON = asJSON
	inputs := append([]string{f.roas}, names...)
	for _, e := range f.extensions {
		reads, writes, err := e.Files()
		if err != nil {
			return cli.WrongCall(err)
		}
		inputs, outputs.More = append(inputs, reads...), append(outputs.More, writes...)
	}
	if err := outputs.Check(inputs); err != nil {
		return cli.WrongCall(err)
	}
	for _, e := range f.extensions {
		if err := e.Load(cmd.InOrStdin()); err != nil {
			return err
		}
	}
	if f.roas != "" {
		if settings.ROAs, err = plan.ReadROAs(f.roas); err != nil {
			return fmt.Errorf("--roas: %w", err)
		}
	}
	source, err := f.read(cmd, names)
	if err != nil {
		return err
	}
	p, err := plan.Make(source, settings, plan.NewProgress(cmd.ErrOrStderr()))
	if err != nil {
		return err
	}
	for _, e := range f.extensions {
		if err := p.Extend(e, outputs.HTML != ""); err != nil {
			return err
		}
	}
	err = outputs.Write(p, cmd.OutOrStdout(), func(w io.Writer) error {
		if asJSON {
			return cli.PrintJSON(w, p.Report)
		}
		return p.WriteText(w)
	})
	wrong := p.WrongExit + p.IPv6.WrongExit
	if err == nil && wrong > 0 {
		err = fmt.Errorf("%d prefixes would leave by the wrong exit; that is a fault in asnfwd, so please report it with the input", wrong)
	}
	return err
}

const dumpHelp = `Each FILE is an MRT dump or log of updates, the saved BGP table of a Cisco, Arista,
Juniper, Nokia, FRR, BIRD or OpenBGPD router, or the output of bgpdump -m, bgpreader
or BGPKIT. It may be compressed with gzip, bzip2, xz or zstd. Files apply in order,
and - is standard input.`

// dumpFlags are the flags of the commands that read tables.
type dumpFlags struct {
	peers   []string
	vrf     string
	partial bool
}

func (f *dumpFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringSliceVar(&f.peers, "peer", nil, "use only the routes of this peer, an `ADDRESS` or AS number (repeatable)")
	cmd.Flags().StringVar(&f.vrf, "vrf", "", "read the VRF with this `NAME` from a router's listing, instead of the default VRF")
	cmd.Flags().BoolVar(&f.partial, "partial", false, "use what can be read of a file that is cut short or damaged")
}

func dumpOperands(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return cli.Usagef("%s needs an MRT file or a router's table as text, or - for standard input", cmd.Name())
	}
	return nil
}

func (f *dumpFlags) read(cmd *cobra.Command, names []string) (*plan.Source, error) {
	in := plan.Input{Names: names, Stdin: cmd.InOrStdin(), VRF: f.vrf, Partial: f.partial, Progress: plan.NewProgress(cmd.ErrOrStderr())}
	for _, arg := range f.peers {
		if addr, err := netip.ParseAddr(arg); err == nil {
			in.Peers = append(in.Peers, plan.PeerChoice{Address: addr.Unmap()})
		} else if asn, err := config.ParseASN(arg); err == nil {
			in.Peers = append(in.Peers, plan.PeerChoice{ASN: asn})
		} else {
			return nil, cli.Usagef("--peer: %q is neither an address nor an AS number", arg)
		}
	}
	source, err := plan.Read(in)
	if err != nil {
		return nil, err
	}
	for _, line := range source.Warnings() {
		fmt.Fprintf(cmd.ErrOrStderr(), "asnfwd: warning: %s\n", line)
	}
	return source, nil
}

package main

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/config"
)

func init() { register(newLocatorCommand) }

// conversion is a locator with the origin or the exit that it stands for.
//
//reference:json locator
type conversion struct {
	Locator netip.Addr  `json:"locator"` // the locator
	Origin  *uint32     `json:"origin"`  // the AS that it stands for
	Exit    *netip.Addr `json:"exit"`    // the exit that it stands for
	answer  any
}

func newLocatorCommand() *cobra.Command {
	var prefix, prefix6, file string
	var ipv6 bool
	cmd := &cobra.Command{
		Use:   "locator ASN|ADDRESS",
		Short: "Convert between an AS number and its locator",
		Long: `Print the origin locator of an AS, or the AS of an origin locator. An address
outside the range is taken as an exit, and its exit locator is printed: the
one that it has unless it collides with another exit.`,
		Example: "  asnfwd locator 65200\n  asnfwd locator 11.0.254.176\n  asnfwd locator 192.0.2.1\n  asnfwd locator -6 65200\n  asnfwd locator fd0b::feb0",
		Args:    cli.Operands("an AS number or an address"),
		RunE: func(cmd *cobra.Command, args []string) error {
			r, err := config.ParseRange(prefix)
			if err != nil {
				return cli.Usagef("--locator-prefix: %w", err)
			}
			r6, err := config.ParseRange6(prefix6)
			if err != nil {
				return cli.Usagef("--locator-prefix6: %w", err)
			}
			if file != "" {
				cfg, err := loadConfig(file)
				if err != nil {
					return err
				}
				r, r6 = cfg.Range, cmp.Or(cfg.Range6, r6)
			}
			ranges := config.Config{Range: r, Range6: r6}
			if ipv6 || cmd.Flags().Changed("locator-prefix6") && !cmd.Flags().Changed("locator-prefix") {
				r = r6
			}
			var c conversion
			arg := args[0]
			if strings.Count(arg, ".") < 2 && !strings.Contains(arg, ":") {
				c, err = convertASN(r, arg)
			} else {
				c, err = convertAddress(&ranges, arg)
			}
			if err != nil {
				return err
			}
			return cli.Report(cmd, c, func(w io.Writer) { fmt.Fprintln(w, c.answer) })
		},
	}
	cmd.Flags().StringVar(&prefix, "locator-prefix", fib.DefaultRange().String(), "the locator range, a `PREFIX`")
	cmd.Flags().StringVar(&prefix6, "locator-prefix6", fib.DefaultRange6().String(), "the IPv6 locator range, a `PREFIX`")
	cmd.Flags().BoolVarP(&ipv6, "ipv6", "6", false, "give an AS's IPv6 locator")
	cmd.Flags().StringVarP(&file, "config", "c", "", "take the range from this configuration `FILE`")
	cmd.MarkFlagsMutuallyExclusive("locator-prefix", "config")
	cmd.MarkFlagsMutuallyExclusive("locator-prefix6", "config")
	return cli.WithJSON(cmd)
}

func convertASN(r fib.Range, arg string) (conversion, error) {
	asn, err := config.ParseASN(arg)
	if err != nil {
		return conversion{}, cli.WrongCall(err)
	}
	locator, ok := r.Origin(asn)
	if !ok {
		return conversion{}, fmt.Errorf("AS %d has no origin locator in %s; its prefixes use their exit's locator", asn, r)
	}
	return conversion{Locator: locator, Origin: &asn, answer: locator}, nil
}

func convertAddress(ranges *config.Config, arg string) (conversion, error) {
	if p, err := netip.ParsePrefix(arg); err == nil && p.IsSingleIP() {
		arg = p.Addr().String()
	}
	addr, err := config.ParseAddress(arg)
	if err != nil {
		return conversion{}, cli.WrongCall(err)
	}
	r := ranges.RangeOf(addr)
	if asn, ok := r.ASN(addr); ok {
		return conversion{Locator: addr, Origin: &asn, answer: asn}, nil
	}
	switch {
	case r.IsExit(addr):
		return conversion{}, fmt.Errorf("%s is an exit locator, which names no AS; \"asnfwd exits\" shows whose it is", addr)
	case r.Contains(addr):
		return conversion{}, fmt.Errorf("%s is the locator of no AS: 0, 23456 and numbers past 32 bits have none", addr)
	}
	return conversion{Locator: r.Exit(addr), Exit: &addr, answer: r.Exit(addr)}, nil
}

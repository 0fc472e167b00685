package main

import (
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features"
	"github.com/asnfwd/asnfwd/internal/offline/routerconfig"
)

func init() { register(newRouterConfigCommand) }

func newRouterConfigCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "router-config frr|bird",
		Short: "Print a router's side of a route server's configuration",
		Long: `Print what FRR or BIRD needs for its session with the route server, the password
included. With several route servers, load the text of each.

For a box without a core port, print what the FRR or BIRD on the same machine
needs: its session with asnfwd, and the filter that keeps Internet routes out of
the kernel. Load the text with --session-only first, and all of it once asnfwd
is ready.`,
		Example: `  asnfwd router-config frr -c route-server.yaml
  asnfwd router-config bird -c route-server.yaml --neighbor 10.255.0.12
  asnfwd router-config frr --fallback 192.0.2.1,2001:db8::1`,
		ValidArgs: routerconfig.Routers,
	}
	cmd.Flags().String("neighbor", "", "the `ADDRESS` of the router, if the core routers differ")
	cmd.Flags().String("address", "", "the route server's `ADDRESS` (default: local_address, bgp.listen or router_id)")
	sessionOnly := cmd.Flags().Bool("session-only", false, "beside a border: print only the session, so that the kernel keeps its routes")
	fallbacks := cmd.Flags().StringSlice("fallback", nil, "beside a border: the upstream `ADDRESSES` that the kernel's default routes lead to")
	readsConfig(cmd, func(cmd *cobra.Command, path string) error {
		router := strings.ToLower(cmd.Flags().Arg(0))
		if !slices.Contains(routerconfig.Routers, router) {
			return cli.Usagef("%q is not known; use frr or bird", router)
		}
		addresses := map[string]netip.Addr{}
		for _, name := range []string{"neighbor", "address"} {
			flag := cmd.Flag(name)
			if flag.Changed {
				a, err := config.ParseAddress(flag.Value.String())
				if err != nil {
					return cli.Usagef("--%s: %w", name, err)
				}
				addresses[name] = a
			}
		}
		cfg, err := loadConfig(path)
		if err != nil {
			return err
		}
		if cfg.HasRouterBeside() && !slices.ContainsFunc(cfg.BGP.Neighbors, func(n config.Neighbor) bool { return n.Core && n.Address == addresses["neighbor"] }) {
			return printRouterBeside(cmd, cfg, router, addresses, *sessionOnly, *fallbacks)
		}
		if *sessionOnly || len(*fallbacks) > 0 {
			return fmt.Errorf("%s: --session-only and --fallback are for the iBGP feed of a box without a core port", path)
		}
		var text string
		session, err := routerconfig.SessionOf(cfg, addresses["neighbor"], addresses["address"], features.All.RouterConfig)
		if err == nil {
			text, err = session.Write(router)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		_, err = io.WriteString(cmd.OutOrStdout(), text)
		return err
	}).Args = cli.Operands("frr or bird")
	return cmd
}

func printRouterBeside(cmd *cobra.Command, cfg *config.Config, router string, addresses map[string]netip.Addr, sessionOnly bool, fallbacks []string) error {
	b, err := routerconfig.BesideBorder(cfg, addresses["neighbor"], addresses["address"])
	if err != nil {
		return err
	}
	b.SessionOnly = sessionOnly
	for _, word := range fallbacks {
		a, err := config.ParseAddress(word)
		if err == nil {
			err = b.AddFallback(a)
		}
		if err != nil {
			return cli.Usagef("--fallback: %w", err)
		}
	}
	text, err := b.Write(router)
	if err == nil {
		_, err = io.WriteString(cmd.OutOrStdout(), text)
	}
	return err
}

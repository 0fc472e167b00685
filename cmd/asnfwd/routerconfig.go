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
		Short: "Print a core router's side of a route server's configuration",
		Long: `Print what FRR or BIRD needs for its session with the route server, the password
included. With several route servers, load the text of each.`,
		Example: `  asnfwd router-config frr -c route-server.yaml
  asnfwd router-config bird -c route-server.yaml --neighbor 10.255.0.12`,
		ValidArgs: routerconfig.Routers,
	}
	cmd.Flags().String("neighbor", "", "the `ADDRESS` of the router, if the core routers differ")
	cmd.Flags().String("address", "", "the route server's `ADDRESS` (default: local_address, bgp.listen or router_id)")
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

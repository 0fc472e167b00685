// Command asnfwd runs and operates ASN-FWD boxes and route servers.
package main

import (
	"context"
	"os"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features"
	"github.com/asnfwd/asnfwd/internal/version"
)

var commands []func() *cobra.Command

// register adds a command to the root. Each command's file calls it from init.
func register(newCommand func() *cobra.Command) { commands = append(commands, newCommand) }

func main() {
	os.Exit(cli.Execute(context.Background(), newRoot(), os.Args[1:], os.Stdout, os.Stderr))
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "asnfwd",
		Short: "Forward on origin AS, so that core routers need not hold the full table",
		Long: `asnfwd shrinks the forwarding tables of a network's core. A route server gives
the core one route for each origin AS and exit; boxes at the edge translate
packets to those locators and restore them on the way out.`,
		Version:       version.String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate("asnfwd {{.Version}}\n")
	for _, newCommand := range commands {
		root.AddCommand(newCommand())
	}
	root.AddCommand(features.All.Commands()...)
	return root
}

// loadConfig reads a configuration file, with the keys of every feature.
func loadConfig(path string) (*config.Config, error) { return features.All.Load(path) }

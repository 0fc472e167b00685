package main

import (
	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/cli"
)

// completeExit offers the running daemon's exits, and nothing if there is none.
func completeExit(cmd *cobra.Command, _ []string, _ string) ([]string, cobra.ShellCompDirective) {
	exits, _ := cli.CompletionClient(cmd).Exits(cmd.Context())
	var words []string
	for _, e := range exits {
		words = append(words, cobra.CompletionWithDesc(e.Exit.String(), e.State))
	}
	return words, cobra.ShellCompDirectiveNoFileComp
}

func completeNeighbor(cmd *cobra.Command, _ []string, _ string) ([]string, cobra.ShellCompDirective) {
	status, _ := cli.CompletionClient(cmd).Status(cmd.Context())
	var words []string
	for _, n := range status.Neighbors {
		words = append(words, cobra.CompletionWithDesc(n.Address.String(), n.State))
	}
	return words, cobra.ShellCompDirectiveNoFileComp
}

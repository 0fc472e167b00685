package main

import (
	"fmt"
	"io"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/version"
)

func init() { register(newVersionCommand) }

func newVersionCommand() *cobra.Command {
	return cli.WithJSON(&cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  cli.Operands(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			v := versionReply{version.String(), runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}
			return cli.Report(cmd, v, func(w io.Writer) {
				fmt.Fprintf(w, "asnfwd %s (%s, %s)\n", v.Version, v.Go, v.Platform)
			})
		},
	})
}

//reference:json version
type versionReply struct {
	Version  string `json:"version"`  // the version of asnfwd
	Go       string `json:"go"`       // the version of Go that built it
	Platform string `json:"platform"` // the operating system and the architecture
}

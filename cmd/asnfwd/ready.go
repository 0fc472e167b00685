package main

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
)

func init() { register(newReadyCommand) }

func newReadyCommand() *cobra.Command {
	var wait time.Duration
	cmd := &cobra.Command{
		Use:   "ready",
		Short: "Succeed if the daemon is ready; for scripts and health checks",
		Args:  cli.Operands(),
	}
	cmd.Flags().Var(cli.FlagOf(&wait, config.ParseDuration), "wait", "keep asking for up to this `DURATION`")
	return cli.AsksDaemon(cmd, func(cmd *cobra.Command, d *control.Client, _ []string) error {
		deadline := time.Now().Add(wait)
		err := askReady(cmd.Context(), d)
		for err != nil && time.Now().Before(deadline) {
			time.Sleep(100 * time.Millisecond)
			err = askReady(cmd.Context(), d)
		}
		if err != nil {
			return err
		}
		return cli.Report(cmd, readyReply{Ready: true}, func(w io.Writer) { fmt.Fprintln(w, "ready") })
	})
}

func askReady(ctx context.Context, d *control.Client) error {
	s, err := d.Status(ctx)
	if err == nil && !s.Ready {
		return fmt.Errorf("not ready: %s", s.Waiting)
	}
	return err
}

//reference:json ready
type readyReply struct {
	Ready bool `json:"ready"` // always true, since the command fails otherwise
}

package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/daemon"
	"github.com/asnfwd/asnfwd/internal/features"
)

func init() {
	register(newRunCommand)
	register(newCheckCommand)
	register(newCleanupCommand)
}

// readsConfig completes a command that works from a configuration file.
func readsConfig(cmd *cobra.Command, run func(cmd *cobra.Command, path string) error) *cobra.Command {
	path := cmd.Flags().StringP("config", "c", "/etc/asnfwd/asnfwd.yaml", "the configuration `FILE`")
	cmd.Args = func(_ *cobra.Command, args []string) error {
		if len(args) > 0 {
			return cli.Usagef("unexpected argument %q; name the configuration with -c", args[0])
		}
		return nil
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return run(cmd, *path) }
	return cmd
}

func newRunCommand() *cobra.Command {
	return readsConfig(&cobra.Command{
		Use:   "run",
		Short: "Run a box, a route server or both, in the foreground",
		Long: `Run what the configuration describes, logging to standard error. SIGHUP reloads
the file. SIGINT or SIGTERM stops cleanly, and a second one stops at once.`,
	}, func(cmd *cobra.Command, path string) error {
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
		defer stop()
		context.AfterFunc(ctx, stop)
		return daemon.Run(ctx, path, features.All, cmd.ErrOrStderr())
	})
}

func newCheckCommand() *cobra.Command {
	var fileOnly bool
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Validate a configuration and warn of what is probably wrong, changing nothing",
	}
	cmd.Flags().BoolVar(&fileOnly, "file-only", false, "do not look at this machine's ports and routes, as for another machine's file")
	return cli.WithJSON(readsConfig(cmd, func(cmd *cobra.Command, path string) error {
		cfg, err := loadConfig(path)
		if err == nil && !fileOnly {
			err = daemon.Check(cfg, features.All)
		}
		if err != nil {
			return err
		}
		notes, warnings := cfg.Notes(), daemon.Warnings(cfg, features.All, !fileOnly)
		return cli.Report(cmd, checkReply{File: path, Valid: true, Warnings: warnings, Notes: notes}, func(w io.Writer) {
			fmt.Fprintln(w, path, "is valid")
			for _, warning := range warnings {
				fmt.Fprintln(w, "warning:", warning)
			}
			for _, note := range notes {
				fmt.Fprintln(w, "note:", note)
			}
		})
	}))
}

func newCleanupCommand() *cobra.Command {
	return readsConfig(&cobra.Command{
		Use:   "cleanup",
		Short: "Remove what a box left in the kernel",
		Long: `Remove the XDP program, links, rules and routes that a box left after a crash,
or after a stop with persist on. The box then no longer translates or restores.
The table of box.firewall goes too, and the hosts inside are then unprotected.`,
	}, func(cmd *cobra.Command, path string) error {
		cfg, err := loadConfig(path)
		if err != nil {
			return err
		}
		return daemon.Cleanup(cfg, features.All, cmd.ErrOrStderr())
	})
}

//reference:json check
type checkReply struct {
	File     string   `json:"file"`     // the file that was checked
	Notes    []string `json:"notes"`    // reminders, such as that a sidecar must be passive
	Valid    bool     `json:"valid"`    // always true, since an invalid file is an error
	Warnings []string `json:"warnings"` // settings that are probably wrong
}

package cli

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/config"
)

// TimeFlags gives a command that makes a rule the flags --at and --for.
func TimeFlags(cmd *cobra.Command, at *time.Time, lifetime *time.Duration) {
	cmd.Flags().Var(FlagOf(lifetime, parseLifetime), "for", "end by itself after this `DURATION`, such as 30m or 2d")
	cmd.Flags().Var(FlagOf(at, func(s string) (time.Time, error) { return config.ParseTime(s, time.Now()) }),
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

// SteeringVerbs says what became of a rule, and of the traffic that it is about.
func SteeringVerbs(undo, dryRun bool, state string) (verb, move string) {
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

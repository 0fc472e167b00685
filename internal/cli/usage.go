package cli

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/asnfwd/asnfwd/internal/human"
)

// ownUsageErrors has the wrong calls that cobra would refuse in its own words
// refused as all else is: with the offending text, and what would be right.
func ownUsageErrors(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	root.InitDefaultHelpCmd()
	root.SetFlagErrorFunc(refuseFlag)
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error { return checkFlagRules(cmd) }
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		for _, sub := range cmd.Commands() {
			visit(sub)
		}
		switch {
		case cmd.HasSubCommands() && !cmd.Runnable():
			// Left alone, a group answers a wrong subcommand with help and status 0.
			cmd.Args, cmd.RunE = cobra.ArbitraryArgs, runGroup
		case cmd.Name() == "help":
			cmd.Args = func(_ *cobra.Command, args []string) error {
				found, rest, _ := root.Find(args)
				if len(rest) > 0 && found.HasSubCommands() {
					return runGroup(found, rest)
				}
				return nil
			}
		case cmd.Parent().Name() == "completion":
			cmd.Args = Operands()
		}
	}
	visit(root)
}

// Called returns a command as its user typed it, without the program's name.
func Called(cmd *cobra.Command) string {
	return strings.TrimPrefix(cmd.CommandPath(), cmd.Root().Name()+" ")
}

func runGroup(cmd *cobra.Command, args []string) error {
	var names []string
	for _, sub := range cmd.Commands() {
		names = append(names, sub.Name())
	}
	if len(args) == 0 && !cmd.HasParent() {
		return cmd.Help()
	} else if len(args) == 0 {
		return Usagef("%s needs one of: %s", Called(cmd), strings.Join(names, ", "))
	}
	closest := human.Closest(args[0], names)
	begun := slices.IndexFunc(names, func(name string) bool { return strings.HasPrefix(name, args[0]) })
	if begun >= 0 {
		closest = cmp.Or(closest, names[begun])
	}
	if closest != "" {
		return Usagef("unknown command %q; did you mean %q?", args[0], closest)
	}
	return Usagef("unknown command %q; the commands here are %s", args[0], strings.Join(names, ", "))
}

func refuseFlag(cmd *cobra.Command, err error) error {
	before := cmd.Flags().Args()
	if cmd.HasSubCommands() && len(before) > 0 {
		return runGroup(cmd, before)
	}
	if e, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		return Usagef("--%s: %s", e.GetFlag().Name, explainValue(e))
	}
	if e, ok := errors.AsType[*pflag.ValueRequiredError](err); ok {
		name, _ := pflag.UnquoteUsage(e.GetFlag())
		return Usagef("--%s needs a value, as in --%[1]s %s", e.GetFlag().Name, name)
	}
	if e, ok := errors.AsType[*pflag.InvalidSyntaxError](err); ok {
		return unknownFlag(cmd, e.GetSpecifiedFlag())
	}
	if e, ok := errors.AsType[*pflag.NotExistError](err); ok && e.GetSpecifiedShortnames() != "" {
		return unknownFlag(cmd, "-"+e.GetSpecifiedShortnames())
	} else if ok {
		return unknownFlag(cmd, "--"+e.GetSpecifiedName())
	}
	return usageError{err}
}

// explainValue speaks for pflag's own types, whose errors are strconv's.
func explainValue(e *pflag.InvalidValueError) string {
	switch _, bare := e.Unwrap().(*strconv.NumError); { //nolint:errorlint // one that our parsers wrap has been explained
	case !bare:
		return e.Unwrap().Error()
	case e.GetFlag().Value.Type() == "bool":
		return fmt.Sprintf("%q is neither true nor false; give the flag with no value", e.GetValue())
	case errors.Is(e, strconv.ErrRange):
		return fmt.Sprintf("%q is out of range", e.GetValue())
	}
	return fmt.Sprintf("%q is not a whole number; write digits alone, as in 10", e.GetValue())
}

func unknownFlag(cmd *cobra.Command, flag string) error {
	var names []string
	cmd.Flags().VisitAll(func(f *pflag.Flag) { names = append(names, f.Name) })
	closest := human.Closest(strings.TrimLeft(flag, "-"), names)
	if closest != "" {
		return Usagef("unknown flag %q; did you mean --%s?", flag, closest)
	}
	return Usagef("unknown flag %q; %s takes --%s", flag, Called(cmd), strings.Join(names, ", --"))
}

// checkFlagRules comes before cobra's own check of the flags that are marked as
// required or as mutually exclusive.
func checkFlagRules(cmd *cobra.Command) (err error) {
	var missing []string
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if !f.Changed && f.Annotations[cobra.BashCompOneRequiredFlag] != nil {
			name, usage := pflag.UnquoteUsage(f)
			missing = append(missing, fmt.Sprintf("--%s %s, %s", f.Name, name, strings.Replace(usage, name, strings.ToLower(name), 1)))
		}
		for _, group := range f.Annotations["cobra_annotation_mutually_exclusive"] {
			given := slices.DeleteFunc(strings.Fields(group), func(name string) bool { return !cmd.Flags().Changed(name) })
			if len(given) > 1 {
				err = Usagef("--%s do not go together; give one of them", strings.Join(given, " and --"))
			}
		}
	})
	if missing != nil {
		return Usagef("%s needs %s", Called(cmd), strings.Join(missing, ", and "))
	}
	return err
}
